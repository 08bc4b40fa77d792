//! `keyfold import --from-vault`, on backups that Vault 2.0.1 made. Never make those anew.

use std::fs;
use std::path::PathBuf;

use keyfold_testkit::transit::Endpoint;
use keyfold_testkit::{
    Dev, Ran, assert_contains, base64, from_base64, granted_key, manifest, project_file, run,
};
use serde_json::{Value, json};

use crate::KEYFOLD;

const CONVERGENT: &str = "aes256-gcm96-convergent";
const KEYS: [&str; 6] = [
    CONVERGENT,
    "chacha20-poly1305",
    "ecdsa-p256",
    "ed25519",
    "rsa-2048",
    "hmac",
];

fn frozen(name: &str) -> PathBuf {
    project_file("cli/tests/frozen/vault-1").join(name)
}

fn backup(key: &str) -> String {
    fs::read_to_string(frozen(&format!("{key}.backup"))).unwrap()
}

fn import(dev: &Dev, name: &str, backup: impl AsRef<[u8]>) -> Ran {
    fs::write(dev.path("given"), backup).unwrap();
    dev.keyfold(&["import", name, "--from-vault", "given"], b"")
}

fn edited(key: &str, edit: impl FnOnce(&mut Value)) -> String {
    let mut json = serde_json::from_slice(&from_base64(&backup(key).trim().into())).unwrap();
    edit(&mut json);
    base64(json.to_string())
}

#[track_caller]
fn assert_samples_open(transit: &Endpoint, keys: &[&str]) {
    let mut script = transit.script("transit_frozen.py");
    script.args(keys.iter().map(|key| frozen(&format!("{key}.json"))));
    assert_eq!(
        Vec::from_iter(run(&mut script, b"").expect_success().lines()),
        keys
    );
}

#[test]
fn what_vault_made_opens_after_an_import_a_rotation_and_a_crash() {
    let mut transit = Endpoint::start(KEYFOLD, "");
    for key in KEYS {
        assert_contains(
            &import(&transit.dev, key, backup(key)).expect_success(),
            "with 3 of Vault's versions",
        );
        transit.dev.keyfold(&["rotate", key], b"").expect_success();
    }

    transit.dev.kill();
    assert_samples_open(&Endpoint::on(KEYFOLD, transit.dev, &[]), &KEYS);
}

#[test]
fn stored_transit_versions_and_a_deterministic_ciphertext_open() {
    let dev = Dev::new(KEYFOLD);
    let sample = project_file("cli/tests/frozen/transit-2");
    keyfold_testkit::shell(&dev, &format!("cp -R {}/. .", sample.display())).expect_success();

    let transit = Endpoint::on(
        KEYFOLD,
        dev,
        &["--config", "config.json", "--backup", "backup.json"],
    );
    assert_samples_open(&transit, &[CONVERGENT, "ecdsa-p256"]);

    let read = |name| fs::read_to_string(transit.dev.path(name)).unwrap();
    let run = |verb, key, input: &str| {
        transit
            .dev
            .keyfold(&[verb, key, "--context", "tenant=acme"], input.as_bytes())
            .expect_success()
    };
    assert_eq!(
        run("decrypt", "emails", &read("emails.ciphertext")),
        "frozen"
    );
    assert_eq!(
        run("encrypt", "emails", "frozen"),
        read("emails.ciphertext")
    );

    let opened = transit.post(
        "decrypt/native",
        json!({"ciphertext": read("native.ciphertext").trim()}),
    );
    assert_eq!(opened.expect_ok()["data"]["plaintext"], base64("frozen"));
}

#[test]
fn a_backup_is_read_in_each_form_in_which_it_is_saved_and_may_be_imported_again() {
    let dev = Dev::with(KEYFOLD, "");
    let text = backup(CONVERGENT);
    let text = text.trim();
    let lines = Vec::from_iter(text.as_bytes().chunks(76)).join(&b"\r\n"[..]);
    let utf16 = "\u{feff}"
        .encode_utf16()
        .chain(text.encode_utf16())
        .flat_map(u16::to_le_bytes);

    for form in [
        format!("Key       Value\n---       -----\nbackup    {text}\n").into_bytes(),
        json!({"data": {"backup": text}}).to_string().into_bytes(),
        from_base64(&text.into()),
        lines,
        utf16.collect(),
    ] {
        assert_contains(&import(&dev, "orders", form).expect_success(), "is ENABLED");
    }
    assert_eq!(dev.records().len(), 3);
}

#[test]
fn a_damaged_cut_or_unknown_backup_is_refused_with_its_cause_and_imports_nothing() {
    let dev = Dev::with(KEYFOLD, "");
    let set = |pointer: &str, value: Value| {
        edited(CONVERGENT, |json| {
            *json.pointer_mut(pointer).unwrap() = value
        })
    };
    let in_both_copies = |key, field: &str, value: Value| {
        edited(key, |json| {
            json["policy"]["keys"]["3"][field] = value.clone();
            json["archived_keys"]["keys"][3][field] = value;
        })
    };
    let ecdsa = String::from_utf8(from_base64(&backup("ecdsa-p256").trim().into())).unwrap();

    for (text, cause) in [
        (String::new(), "empty"),
        (backup(CONVERGENT)[..1000].to_owned(), "cut short"),
        (backup(CONVERGENT)[..1001].to_owned(), "cut short"),
        (base64("[1]"), "no backup of a transit key"),
        (r#"{"errors": []}"#.to_owned(), "no field backup"),
        (set("/policy/type", json!(99)), "type 99"),
        (set("/policy/kdf", json!(0)), "kdf 0"),
        (
            set("/policy/version_template", json!("x{{version}}")),
            "version_template",
        ),
        (
            set("/policy/latest_version", json!(4)),
            "version 4 is missing",
        ),
        (
            set("/policy/latest_version", json!(2)),
            "newer than its latest_version",
        ),
        (
            set("/policy/keys/2/convergent_version", json!(2)),
            "convergent_version 2",
        ),
        (
            set("/policy/keys/2/key", json!(base64([0; 32]))),
            "differs from its own copy",
        ),
        (
            in_both_copies(CONVERGENT, "key", json!(base64([0; 31]))),
            "wrong length",
        ),
        (
            in_both_copies("ed25519", "key", json!(base64([1; 64]))),
            "not that of its public key",
        ),
        (
            base64(ecdsa.replace(r#""ec_d":"#, r#""ec_d":1,"was":"#)),
            "version 1 is damaged",
        ),
    ] {
        assert_contains(&import(&dev, "orders", text).expect_failure(), cause);
    }
    assert_eq!(dev.get("/keys").expect_ok()["keys"], json!([]));
    assert_eq!(dev.records().len(), 0);
}

#[test]
fn no_import_replaces_a_key() {
    let dev = Dev::with(KEYFOLD, &granted_key("native", ""));
    assert_contains(
        &import(&dev, "native", backup("hmac")).expect_failure(),
        "use another name",
    );

    import(&dev, "orders", backup(CONVERGENT)).expect_success();
    assert_contains(
        &import(&dev, "orders", backup("hmac")).expect_failure(),
        "use another name",
    );

    let of_same_kind = edited(CONVERGENT, |json| {
        json["policy"]["keys"]["1"]["key"] = base64([0; 32]).into();
        json["archived_keys"]["keys"][1]["key"] = base64([0; 32]).into();
    });
    assert_contains(
        &import(&dev, "orders", of_same_kind).expect_failure(),
        "other material",
    );
    assert_eq!(dev.records().len(), 4);
}

#[test]
fn a_key_that_is_declared_first_makes_nothing_until_its_versions_come() {
    let transit = Endpoint::start(KEYFOLD, "");
    let path = frozen("hmac.backup");
    let declared = transit.dev.keyfold(
        &[
            "import",
            "hmac",
            "--from-vault",
            path.to_str().unwrap(),
            "--dry-run",
        ],
        b"",
    );
    let rights = keyfold_testkit::grant("hmac", "operations: [GenerateMac, VerifyMac]");
    transit.dev.apply(&(declared.expect_success() + &rights));

    transit.dev.await_log("PendingImport");
    assert_ne!(transit.post("hmac/hmac", json!({"input": ""})).status, 200);
    assert_eq!(transit.dev.records().len(), 0);
    assert_contains(
        &transit
            .dev
            .keyfold(&["rotate", "hmac"], b"")
            .expect_failure(),
        "finish its import first",
    );

    import(&transit.dev, "hmac", backup("hmac")).expect_success();
    assert_samples_open(&transit, &["hmac"]);
}

#[test]
fn rewrap_moves_an_export_to_a_native_key_and_names_what_it_cannot_move() {
    let dev = Dev::with(KEYFOLD, &granted_key("native", ""));
    import(&dev, "old", backup(CONVERGENT)).expect_success();

    let samples: Vec<Value> =
        serde_json::from_slice(&fs::read(frozen(&format!("{CONVERGENT}.json"))).unwrap()).unwrap();
    let row = |sample: &Value| {
        let mut row = sample["request"].clone();
        row["ciphertext"] = sample["made"]["ciphertext"].clone();
        format!("{row}\n")
    };
    let export = String::from_iter(
        samples
            .iter()
            .filter(|sample| sample["verb"] == "encrypt")
            .map(row),
    );
    fs::create_dir(dev.path("rows")).unwrap();
    fs::write(dev.path("rows/export.jsonl"), &export).unwrap();
    let rewrap =
        |more: &[&str]| dev.keyfold(&[&["rewrap", "--to", "native", "rows"], more].concat(), b"");

    assert_contains(&rewrap(&[]).expect_failure(), "name its key with --from");
    assert_contains(
        &rewrap(&["--from", "old"]).stderr,
        "6 done, 0 skipped, 0 failed",
    );
    for line in fs::read_to_string(dev.path("rows/export.jsonl"))
        .unwrap()
        .lines()
    {
        let mut context: Value = serde_json::from_str(line).unwrap();
        let [ciphertext, plaintext] =
            ["ciphertext", "plaintext"].map(|name| context.as_object_mut().unwrap().remove(name));

        let opened = dev.post(
            "/keys/native/decrypt",
            json!({"ciphertext": ciphertext, "context": context}),
        );
        assert_eq!(opened.expect_ok()["plaintext"], plaintext.unwrap());
    }

    fs::write(dev.path("rows/more.csv"), export.replace(['{', '}'], "")).unwrap();
    assert_contains(&rewrap(&["--from", "old"]).expect_failure(), "more.csv");
}

#[test]
fn an_old_key_is_not_rotated_on_arrival_and_its_owner_hears_of_a_policy_and_of_a_taken_alias() {
    let manifests = manifest("RotationPolicy", "all", "selector: {}, period: 90d")
        + &manifest("KmsKey", "other", "aliases: [My_Key]");
    let dev = Dev::with(KEYFOLD, &manifests);
    let old = edited(CONVERGENT, |json| {
        json["policy"]["name"] = "My_Key".into();
        for version in ["1", "2", "3"] {
            json["policy"]["keys"][version]["time"] = "2020-01-01T00:00:00Z".into();
        }
    });

    let warnings = import(&dev, "my-key", old).stderr;
    assert_contains(&warnings, "a RotationPolicy rotates the key at");
    assert_contains(&warnings, "the alias My_Key does not lead to this key");

    let key = dev.get("/keys/my-key").expect_ok();
    assert_eq!(key["created_at"], "2020-01-01T00:00:00Z");
    let next: jiff::Timestamp = key["next_rotation_at"].as_str().unwrap().parse().unwrap();
    assert!(next.duration_since(jiff::Timestamp::now()).as_hours() > 89 * 24);
}

#[test]
fn rewrap_ignores_a_context_that_vault_ignored() {
    let transit = Endpoint::start(
        KEYFOLD,
        &(granted_key("native", "") + &granted_key("old", "transit: {}")),
    );
    let mut row = transit
        .post(
            "encrypt/old",
            json!({"plaintext": "eA==", "context": "YQ=="}),
        )
        .expect_ok()["data"]
        .take();
    row["context"] = "YQ==".into();
    fs::write(transit.dev.path("rows"), row.to_string()).unwrap();

    transit
        .dev
        .keyfold(&["rewrap", "--from", "old", "--to", "native", "rows"], b"")
        .expect_success();
    let moved: Value =
        serde_json::from_slice(&fs::read(transit.dev.path("rows")).unwrap()).unwrap();
    let request = json!({"ciphertext": moved["ciphertext"], "context": {"context": "YQ=="}});
    assert_eq!(
        transit
            .dev
            .post("/keys/native/decrypt", request)
            .expect_ok()["plaintext"],
        "eA=="
    );
}

//! Samples of each stored format. They stand for users' data: never regenerate them, and add to
//! them for a new format.

use std::fs;
use std::process::Command;

use keyfold_core::formats::record::{Content, Header};
use keyfold_testkit::wrapped::protected_by;
use keyfold_testkit::{Dev, assert_contains, base64, documented_commands, project_file, run};
use serde_json::{Value, json};

use crate::tokens::{configure, hsm, start};
use crate::{KEYFOLD, shell};

/// A `keyfold dev` that is not started yet, in a copy of a sample's folder. `contents` ends in
/// `/.`, so that `cp` copies what is in the folder and not the folder itself.
fn with_sample(contents: &str) -> Dev {
    let dev = Dev::new(KEYFOLD);

    let mut copy = Command::new("cp");
    copy.arg("-R").arg(project_file(contents)).arg(dev.path(""));
    run(&mut copy, b"").expect_success();

    dev
}

#[test]
fn a_data_folder_a_ciphertext_and_an_envelope_of_format_1_open() {
    let mut dev = with_sample("cli/tests/frozen/format-1/.");
    dev.start(&[]);
    let read = |name| fs::read(dev.path(name)).unwrap();

    let request = json!({
        "ciphertext": base64(read("ciphertext")),
        "context": {"tenant": "acmé", "note": ""},
    });
    let decrypted = dev.post("/keys/orders/decrypt", request).expect_ok();
    assert_eq!(decrypted["plaintext"], base64("frozen"));
    assert_eq!(decrypted["version"], 1);

    let opened = dev.call("POST", "/open?context.tenant=acme", &read("envelope"));
    assert!(opened.expect_bytes() == b"frozen\n".repeat(10_000));

    assert_eq!(dev.encrypt("plain", "x").expect_ok()["version"], 2);
    assert_eq!(dev.records().len(), 3);
}

#[test]
fn a_backup_with_imported_and_hsm_keys_under_a_rotated_root_opens() {
    let mut dev = with_sample("cli/tests/frozen/backup-1/.");
    dev.start(&["--backup", "backup.json"]);

    for key in ["inside", "imported"] {
        let ciphertext = base64(fs::read(dev.path(&format!("{key}.ciphertext"))).unwrap());
        let request = json!({"ciphertext": ciphertext, "context": {"a": "b"}});
        let decrypted = dev.post("/decrypt", request).expect_ok();
        assert_eq!(decrypted["plaintext"], base64("frozen"));
    }

    assert_eq!(dev.records().len(), 3);
}

#[test]
fn keys_of_each_family_made_through_the_socket_give_the_results_that_they_gave() {
    let mut dev = with_sample("cli/tests/frozen/keys-1/.");
    dev.start(&[]);

    let read = |name: &str| fs::read(dev.path(name)).unwrap();
    let post =
        |key: &str, route: &str, body| dev.post(&format!("/keys/{key}/{route}"), body).expect_ok();
    let message = base64("frozen");

    for key in ["hmac", "hmac-hsm", "hmac-imported"] {
        let generated = post(key, "generate-mac", json!({"message": message}));
        assert_eq!(generated["mac"], base64(read(&format!("{key}.mac"))));
    }

    // A fresh signature need not equal the frozen one, so both are verified.
    for key in ["ecc", "ecc-hsm", "ed-imported", "ml-dsa"] {
        let fresh = post(key, "sign", json!({"message": message}))["signature"].take();
        for signature in [base64(read(&format!("{key}.signature"))).into(), fresh] {
            let request = json!({"message": message, "signature": signature});
            assert_eq!(post(key, "verify", request)["valid"], true);
        }
    }

    let request = json!({"ciphertext": base64(read("rsa.ciphertext"))});
    assert_eq!(post("rsa", "decrypt", request)["plaintext"], message);

    let shared: Value = serde_json::from_slice(&read("ml-kem.json")).unwrap();
    let request = json!({"ciphertext": shared["ciphertext"]});
    let decapsulated = post("ml-kem", "decapsulate", request);
    assert_eq!(decapsulated["shared_secret"], shared["shared_secret"]);

    let derived: Value = serde_json::from_slice(&read("derived.json")).unwrap();
    let entity = json!({"entity": "user-7", "purpose": "search", "context": {"tenant": "acme"}});
    assert_eq!(post("alias/orders", "derive-key", entity), derived);

    for key in ["aes", "second"] {
        let path = format!("/keys/{key}/open?context.tenant=acme");
        let opened = dev.call("POST", &path, &read("two-keys.envelope"));
        assert_eq!(opened.expect_bytes(), b"frozen");
    }

    assert_eq!(dev.records().len(), 11);
}

#[test]
fn an_audit_log_of_format_1_verifies() {
    let mut verify = Command::new(KEYFOLD);
    verify
        .args(["audit", "verify", "--keys", "audit.keys", "audit.log"])
        .current_dir(project_file("cli/tests/frozen/audit-1"));

    let report = run(&mut verify, b"").expect_success();

    assert_contains(&report, "of the agent: lines 1 to 3; signed up to line 2");
}

#[test]
fn an_audit_log_with_summaries_and_a_tree_of_checkpoints_verifies() {
    let mut verify = Command::new(KEYFOLD);
    verify
        .args(["audit", "verify", "--keys", "audit.keys", "audit.log"])
        .current_dir(project_file("cli/tests/frozen/audit-2"));

    let report = run(&mut verify, b"").expect_success();

    assert_eq!(
        report.matches("lines 1 to 2; signed up to line 1").count(),
        4
    );
}

#[test]
fn a_countdown_a_tombstone_a_root_change_and_edits_of_format_1_keep_their_meaning() {
    let mut dev = with_sample("cli/tests/frozen/lifecycle-1/.");
    let ciphertexts: Value =
        serde_json::from_slice(&fs::read(dev.path("ciphertexts.json")).unwrap()).unwrap();

    let doctor = dev.keyfold(&["doctor", "--quick", "--data", "data"], b"");
    assert_contains(&doctor.expect_success(), "8 of 8 records open");

    // The records parse to what they meant when they were written.
    let content = |header: Value| serde_json::from_value::<Header>(header).unwrap().content;
    let contents: Vec<Content> = dev.headers().into_iter().map(content).collect();
    let [
        Content::Countdown(countdown),
        Content::Tombstone(tombstone),
        ..,
        Content::RootChange(change),
    ] = &contents[..]
    else {
        panic!("{contents:?}");
    };
    assert_eq!(countdown.name.as_str(), "deleting");
    assert_eq!(countdown.request.window_days, 30);
    assert_eq!(countdown.witnessed_seconds, 0);
    assert_eq!(
        json!(tombstone.all_key_ids),
        json!([ciphertexts["destroyed"]["key_id"]])
    );
    assert_eq!(change.rotations, ["first"]);

    // Each key is in the state in which it was left.
    dev.start(&[]);
    for (key, code, cause) in [
        ("destroyed", "KMSInvalidStateException", "is destroyed"),
        (
            "deleting",
            "KMSInvalidStateException",
            "is pending deletion",
        ),
        ("disabled", "DisabledException", "is disabled"),
        ("revoked", "AccessDeniedException", "has no grant"),
    ] {
        dev.decrypt(&ciphertexts[key]).assert_error(code, cause);
    }

    // Once the deletion is cancelled and the disabled key enabled, their data decrypts.
    dev.post("/keys/deleting/cancel-deletion", json!({}))
        .expect_ok();
    dev.post("/keys/disabled/enable", json!({})).expect_ok();
    for key in ["deleting", "disabled", "created"] {
        assert_eq!(
            dev.decrypt(&ciphertexts[key]).expect_ok()["plaintext"],
            base64("frozen")
        );
    }
    assert_eq!(dev.encrypt("created", "x").expect_ok()["version"], 2);

    let tree = dev.keyfold(&["tree", "--data", "data"], b"");
    assert_contains(&tree.expect_success(), "default:billing may Decrypt");

    // The manifests still have the RootRotation, and its record says that it has had its effect.
    dev.stop();
    let doctor = dev.keyfold(&["doctor", "--quick", "--data", "data"], b"");
    assert!(!doctor.expect_success().contains("keyfold-default-main-3"));
}

/// The simulation of a Luna made this sample, so its nonces have 16 bytes.
#[test]
fn long_nonces_and_a_software_audit_key_open() {
    let mut dev = with_sample("cli/tests/frozen/long-nonce-1/.");
    fs::write(dev.path("softhsm2.conf"), "directories.tokendir = tokens\n").unwrap();
    dev.environment
        .push(("SOFTHSM2_CONF", dev.path("softhsm2.conf")));
    start(&mut dev, json!({"hsms": [hsm("a")]}));

    let ciphertext = base64(fs::read(dev.path("inside.ciphertext")).unwrap());
    let decrypted = dev
        .post("/decrypt", json!({"ciphertext": ciphertext}))
        .expect_ok();
    assert_eq!(decrypted["plaintext"], base64("frozen"));

    dev.stop();
    let verify = ["audit", "verify", "--keys", "audit.keys", "audit"];
    dev.keyfold(&verify, b"").expect_success();
}

#[test]
fn a_mirror_of_format_1_restores_and_can_be_taken_over() {
    let mut dev = with_sample("cli/tests/frozen/mirror-1/.");
    let url = format!("file://{}", dev.path("mirror").display());
    let ciphertexts = ["orders-1", "orders-2", "imported"]
        .map(|name| base64(fs::read(dev.path(&format!("{name}.ciphertext"))).unwrap()));

    shell(
        &dev,
        &format!("keyfold audit verify --keys audit.keys {url}"),
    )
    .expect_success();
    shell(
        &dev,
        &format!("keyfold recovery check {url} --identity identity"),
    )
    .expect_success();
    let by_hand = shell(
        &dev,
        &format!(
            "cd mirror; {}",
            documented_commands("docs/formats.md", "## Mirror").replace("shop", "default")
        ),
    );
    assert_contains(&by_hand.expect_success(), "keyfold.dev/record");

    let restored = shell(&dev, &format!("keyfold restore {url} --data data")).expect_success();
    assert_contains(&restored, "resources: 5 restored");

    let mut config = protected_by(&[&json!({"name": "file", "file": {"path": "root.key"}})]);
    config["environments"] = json!(["default", "prod"]);
    config["mirror"] = json!({"url": url, "takeOver": "third"});
    start(&mut dev, config);
    for ciphertext in ciphertexts {
        let decrypted = dev.post("/decrypt", json!({"ciphertext": ciphertext}));
        assert_eq!(decrypted.expect_ok()["plaintext"], base64("frozen"));
    }

    keyfold_testkit::mirror::await_role(&dev, "leader");
    assert_eq!(
        dev.post("/keys/orders/rotate", json!({})).expect_ok()["current_version"],
        3
    );
}

#[test]
fn a_wrapped_root_its_recovery_copies_and_their_shares_open() {
    let mut dev = with_sample("cli/tests/frozen/wrapped-1/.");
    let ciphertext = base64(fs::read(dev.path("orders.ciphertext")).unwrap());
    let assert_opens = |dev: &mut Dev, arguments: &[&str]| {
        dev.start(arguments);
        let decrypted = dev
            .post("/decrypt", json!({"ciphertext": ciphertext}))
            .expect_ok();
        assert_eq!(decrypted["plaintext"], base64("frozen"));
        dev.stop();
    };

    // By the key file, and by the token's RSA key.
    fs::write(dev.path("softhsm2.conf"), "directories.tokendir = tokens\n").unwrap();
    dev.environment
        .push(("SOFTHSM2_CONF", dev.path("softhsm2.conf")));
    let token = json!({"module": hsm("a")["module"], "tokenLabel": "a", "pinFile": "pin"});
    let protectors = [
        json!({"name": "token", "pkcs11": token}),
        json!({"name": "file", "file": {"path": "root.key"}}),
    ];
    for protector in &protectors {
        configure(&dev, &protected_by(&[protector]));
        assert_opens(
            &mut dev,
            &["--config", "config.json", "--backup", "backup.json"],
        );
        fs::remove_dir_all(dev.path("data")).unwrap();
    }

    let restore =
        "keyfold recovery restore backup.json --share share-1 --share share-3 --data data";
    shell(&dev, restore).expect_success();
    assert_opens(&mut dev, &[]);
}

/// `decisions.jsonl` is what the release that stored these policies answered.
#[test]
fn aws_policies_that_an_earlier_release_translated_decide_as_they_did() {
    let mut dev = with_sample("cli/tests/frozen/aws-policy-1/.");
    configure(
        &dev,
        &protected_by(&[&json!({"name": "root", "file": {"path": "root.key"}})]),
    );
    let operations = [
        "Encrypt",
        "Decrypt",
        "GenerateDataKey",
        "GenerateDataKeyWithoutPlaintext",
        "DescribeKey",
    ];

    let lines = fs::read_to_string(dev.path("decisions.jsonl")).unwrap();
    let decisions = Vec::from_iter(
        lines
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()),
    );
    assert_eq!(decisions.len(), 48);

    for of_caller in decisions.chunk_by(|left, right| left["caller"] == right["caller"]) {
        let caller = of_caller[0]["caller"].as_str().unwrap();
        dev.start(&[
            "--config",
            "config.json",
            "--backup",
            "backup.json",
            "--as",
            caller,
        ]);

        for then in of_caller {
            let path = format!(
                "/keys/shop:alias%2F{}/check",
                then["alias"].as_str().unwrap()
            );
            let now = dev
                .post(
                    &path,
                    json!({"operations": operations, "context": then["context"]}),
                )
                .expect_ok();

            let verdicts = now["operations"].as_array().unwrap().iter();
            let allowed = verdicts
                .filter(|verdict| verdict["allowed"] == true)
                .map(|verdict| &verdict["operation"]);
            assert_eq!(json!(Vec::from_iter(allowed)), then["allowed"], "{then}");
        }
        dev.stop();
    }
}

//! Applications in pods, and `kubectl keyfold` outside.

use std::process::Command;

use keyfold_e2e::{Namespace, Pod, RELEASE_NAMESPACE, kubectl, setting, shared_installation};
use keyfold_testkit::{
    Dev, Ran, assert_contains, becomes, eventually, grant, granted_key, manifest, project_file, run,
};
use serde_json::{Value, json};

const EXIT_DENIED: i32 = 3;
const EXIT_NO_SUCH_KEY: i32 = 6;
const CURL_COULD_NOT_CONNECT: i32 = 7;

#[test]
fn an_application_on_sqlite_goes_through_rotation_rewrap_and_retiring_the_old_version() {
    let _installed = shared_installation();
    let shop = Namespace::new("notes");
    let key = |more: &str| granted_key("notes", &format!("partitionBy: [tenant], {more}"));
    shop.apply_ready(&key(""));
    shop.start(Pod::labelled("app"));

    for file in ["notes.py", "envelope.py"] {
        let source = std::fs::read(project_file("examples").join(file)).unwrap();
        shop.exec("app", &["tee", &format!("/tmp/{file}")], &source)
            .expect_success();
    }
    let notes =
        |arguments: &str| shop.shell("app", &format!("cd /tmp && python3 notes.py {arguments}"));
    let version = || {
        let body = json!({"context": {"tenant": "a"}});
        let mut answer = shop.call("app", "POST", "/keys/notes/generate-data-key", &body);
        answer.json["version"].take()
    };

    // Notes are written under two versions of the key, and none is in the clear.
    notes("notes.db add acme first-secret").expect_success();
    notes("notes.db add globex other-secret").expect_success();
    shop.apply(&key("rotationRequest: again"));
    becomes(2, version);
    notes("notes.db add acme second-secret").expect_success();
    shop.shell(
        "app",
        "cp /tmp/notes.db /tmp/stale.db && ! grep -q secret /tmp/notes.db",
    )
    .expect_success();

    // Once version 1 is retired, the copy from before the rewrap fails and the database works.
    notes("notes.db rewrap").expect_success();
    shop.apply(&key("rotationRequest: again, minDecryptVersion: 2"));
    becomes(true, || {
        notes("stale.db read acme")
            .stderr
            .contains("DisabledException")
    });
    assert_eq!(
        notes("notes.db read acme").expect_success(),
        "first-secret\nsecond-secret\n"
    );
    assert_eq!(
        notes("notes.db read globex").expect_success(),
        "other-secret\n"
    );
}

#[test]
fn the_aws_sdk_for_go_runs_unmodified_in_a_pod() {
    let _installed = shared_installation();
    let shop = Namespace::new("aws");
    let pod = |name| {
        Pod::labelled(name).with(
            "metadata/annotations",
            json!({"keyfold.dev/aws-kms": "standalone"}),
        )
    };
    shop.start(pod("app"));
    let client = || shop.shell("app", "AWS_EC2_METADATA_DISABLED=true awsclient");

    // The client makes a key, which it may not do until its service account has the role.
    assert_contains(&client().expect_failure(), "AccessDeniedException");
    shop.kubectl(
        "create rolebinding keys --clusterrole keyfold-admin --serviceaccount aws:default",
    )
    .expect_success();
    let id = client().expect_success();

    let key = shop.get(&format!("kmskey key-{id}"));
    assert_eq!(
        (&key["status"]["keyId"], &key["spec"]["aliases"]),
        (&json!(id), &json!(["from-go"]))
    );
    assert_contains(
        &shop.kubectl("get rotationpolicies").expect_success(),
        "365d",
    );

    // The AWS endpoint is not reachable on the pod's address, and is refused on the node's network.
    let address = shop.get("pod app")["status"]["podIP"].take();
    let from_outside = shop.shell(
        "app",
        &format!("curl -s --noproxy '*' http://{address}:9472"),
    );
    assert_eq!(from_outside.code, Some(CURL_COULD_NOT_CONNECT));
    let on_node = pod("on-node").with("spec/hostNetwork", true);
    assert_contains(
        &shop.try_apply(&on_node.to_string()).expect_failure(),
        "is refused with hostNetwork",
    );
}

#[test]
fn a_key_from_vault_is_imported_from_outside_and_serves_a_pod_at_vault_addr() {
    let _installed = shared_installation();
    let shop = Namespace::new("transit");
    shop.start(Pod::labelled("app").with(
        "metadata/annotations",
        json!({"keyfold.dev/vault-transit": "true"}),
    ));
    shop.kubectl("create serviceaccount mover").expect_success();
    shop.kubectl(
        "create rolebinding keys --clusterrole keyfold-admin --serviceaccount transit:mover",
    )
    .expect_success();

    let frozen = |ending| {
        project_file(&format!(
            "cli/tests/frozen/vault-1/aes256-gcm96-convergent.{ending}"
        ))
    };
    let backup = frozen("backup").display().to_string();
    let imported = keyfold_e2e::keyfold(&[
        "import",
        "orders",
        "--from-vault",
        &backup,
        "-n",
        "transit",
        "--as",
        "mover",
    ]);
    assert_contains(
        &imported.expect_success(),
        "is ENABLED, with 3 of Vault's versions",
    );

    let samples: Vec<Value> =
        serde_json::from_slice(&std::fs::read(frozen("json")).unwrap()).unwrap();
    let sample = samples
        .iter()
        .find(|sample| sample["verb"] == "encrypt")
        .unwrap();
    let request = json!({"ciphertext": sample["made"]["ciphertext"], "context": sample["request"]["context"]});
    let decrypt = || {
        let call =
            format!("curl -sS --noproxy '*' $VAULT_ADDR/v1/transit/decrypt/orders -d '{request}'");
        shop.shell("app", &call).expect_success()
    };

    assert_contains(&decrypt(), "permission denied");
    shop.apply_ready(&grant("orders", "operations: [Decrypt]"));
    becomes(true, || {
        decrypt().contains(sample["request"]["plaintext"].as_str().unwrap())
    });

    let changed = shop.kubectl(
        r#"patch kmskey orders --type merge -p {"spec":{"transit":{"convergent":false}}}"#,
    );
    assert_contains(&changed.expect_failure(), "transit is immutable");
}

#[test]
fn kubectl_keyfold_manages_and_uses_keys_by_the_kubeconfig() {
    let _installed = shared_installation();
    let shop = Namespace::new("plugin");
    let plugin = |arguments: &str, input: &[u8]| -> Ran {
        let path = format!("{}:{}", setting("BINARIES"), std::env::var("PATH").unwrap());
        run(
            Command::new("kubectl")
                .arg("keyfold")
                .args(arguments.split(' '))
                .args(["-n", &shop.name])
                .env("PATH", path),
            input,
        )
    };
    let field = |arguments: &str, name: &str| {
        let printed = plugin(&format!("{arguments} --output json"), b"").expect_bytes();
        serde_json::from_slice::<Value>(&printed).unwrap()[name].take()
    };

    // A new key can be used only once it is granted.
    assert_eq!(field("create orders --alias now", "state"), "ENABLED");
    assert_eq!(plugin("seal orders", b"hello").code, Some(EXIT_DENIED));
    plugin(
        "grant orders GenerateDataKey Encrypt Decrypt --to default --name mine",
        b"",
    )
    .expect_success();
    let sealed = eventually("the grant", || {
        let ran = plugin("seal orders", b"hello");
        if ran.code == Some(0) {
            Ok(ran)
        } else {
            Err(())
        }
    });

    assert_eq!(field("rotate alias/now", "current_version"), 2);
    assert_eq!(plugin("open", &sealed.stdout).expect_success(), "hello");
    let log = kubectl(&format!("logs -n {RELEASE_NAMESPACE} deployment/keyfold")).expect_success();
    assert_contains(&log, r#""caller":"plugin:default","operation":"Decrypt""#);

    shop.apply_ready(
        &(manifest("KmsKey", "signer", "keySpec: ECC_P256, origin: HSM")
            + &grant("signer", "operations: [Sign]")),
    );
    assert_eq!(field("sign signer", "algorithm"), "ECDSA_SHA_256");

    assert_contains(&plugin("list", b"").expect_success(), "SIGN_VERIFY");
    let tree = plugin("tree", b"").expect_success();
    for part in ["key plugin:orders", "version 2", "grant mine"] {
        assert_contains(&tree, part);
    }

    let states = ["disable", "enable", "schedule-deletion", "cancel-deletion"]
        .map(|verb| field(&format!("{verb} orders"), "state"));
    assert_eq!(
        states,
        ["DISABLED", "ENABLED", "PENDING_DELETION", "ENABLED"]
    );

    plugin("revoke orders mine", b"").expect_success();
    becomes(Some(EXIT_DENIED), || plugin("open", &sealed.stdout).code);
    assert_eq!(plugin("describe absent", b"").code, Some(EXIT_NO_SUCH_KEY));
}

#[test]
fn the_go_and_node_examples_run() {
    let dev = Dev::with(
        format!("{}/keyfold", setting("BINARIES")),
        &granted_key("orders", ""),
    );
    let mut node = Command::new(setting("NODE"));
    node.arg(project_file("examples/envelope.mjs"));
    let go = Command::new(format!("{}/envelope", setting("BINARIES")));

    for mut example in [node, go] {
        let printed = run(example.env("KEYFOLD_SOCKET", dev.socket()), b"").expect_success();
        assert_eq!(printed, "hello\n");
    }
}

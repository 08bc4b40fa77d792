//! Tools that speak AWS KMS.

use std::fs;

use keyfold_testkit::server::free_port;
use keyfold_testkit::tokens::configure;
use keyfold_testkit::{Dev, assert_contains, granted_key, project_file};
use serde_json::json;

use crate::{KEYFOLD, with_tools};

struct Endpoint {
    dev: Dev,
    url: String,
}

impl Endpoint {
    fn start(manifests: &str) -> Self {
        let mut dev = Dev::new(KEYFOLD);
        dev.apply(manifests);
        let role = "arn:aws:iam::123456789012:role/tenant-*";
        let mapping = json!({"arn": role, "namespace": "default", "serviceAccount": "default"});
        configure(&dev, &json!({"aws": {"principals": [mapping]}}));

        let address = format!("127.0.0.1:{}", free_port());
        dev.start(&["--config", "config.json", "--aws", &address]);
        Self {
            dev,
            url: format!("http://{address}"),
        }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        with_tools(&self.dev, &[("AWS_ENDPOINT_URL", &self.url)], script)
    }
}

#[test]
fn opentofu_applies_plans_no_change_and_destroys() {
    let kms = Endpoint::start("");
    fs::write(kms.dev.path("main.tf"), include_str!("main.tf")).unwrap();

    // The provider comes from a folder, under a name that no registry has.
    let plugins = project_file("target/conda/aws-provider/plugins");
    kms.run(&format!(
        "mkdir plugins; cp -Rs {}/* plugins/keyfold.test; tofu init -plugin-dir plugins",
        plugins.display()
    ));

    assert_contains(&kms.run("tofu apply -auto-approve -no-color"), "6 added");
    kms.run("tofu plan -detailed-exitcode");
    let encrypt = |tenant: &str| {
        let request = json!({"plaintext": "eA==", "context": {"tenant": tenant}});
        kms.dev
            .post("/keys/alias%2Ftenant-a/encrypt", request)
            .code()
    };
    assert_eq!(
        ["a", "by-grant", "b"].map(encrypt),
        ["ok", "ok", "AccessDeniedException"]
    );

    assert_contains(
        &kms.run("tofu apply -auto-approve -no-color -var tenant=b"),
        "1 changed",
    );
    kms.run("tofu plan -detailed-exitcode -var tenant=b");
    assert_eq!(["a", "b"].map(encrypt), ["AccessDeniedException", "ok"]);

    assert_contains(
        &kms.run("tofu destroy -auto-approve -no-color"),
        "6 destroyed",
    );
    let keys = kms.dev.get("/keys").expect_ok()["keys"].take();
    let states = Vec::from_iter(
        keys.as_array()
            .unwrap()
            .iter()
            .map(|key| key["state"].clone()),
    );
    assert_eq!(states, ["PENDING_DELETION"; 3]);
    assert_eq!(encrypt("b"), "NotFoundException");
}

#[test]
fn cosign_signs_and_verifies_with_ecdsa_and_with_rsa() {
    let key = |name: &str, spec: &str| {
        keyfold_testkit::usable_key(
            name,
            &format!("keySpec: {spec}, usage: SIGN_VERIFY, aliases: [{name}]"),
        )
    };
    let kms = Endpoint::start(&(key("ecdsa", "ECC_P256") + &key("rsa", "RSA_2048")));

    // The exported key is checked by cosign alone, with no call to Keyfold.
    for name in ["ecdsa", "rsa"] {
        kms.run(&format!(
            "key=awskms:///alias/{name}
             echo release >blob; echo forged >other
             cosign sign-blob --yes --key $key --use-signing-config=false --tlog-upload=false --bundle bundle blob
             cosign public-key --key $key >public.pem
             for by in $key public.pem; do
               cosign verify-blob --key $by --bundle bundle --insecure-ignore-tlog blob
               if cosign verify-blob --key $by --bundle bundle --insecure-ignore-tlog other; then exit 1; fi
             done"
        ));
    }
}

#[test]
fn sops_encrypts_and_decrypts() {
    let kms = Endpoint::start(&granted_key("secrets", ""));
    let arn = kms.dev.status("secrets")["arn"].take();

    let decrypted = kms.run(&format!(
        "echo 'password: hunter2' >plain.yaml
         sops encrypt --kms {arn} --encryption-context app:shop plain.yaml >secret.yaml
         sops decrypt secret.yaml"
    ));
    assert_eq!(decrypted, "password: hunter2\n");
    assert!(
        !fs::read_to_string(kms.dev.path("secret.yaml"))
            .unwrap()
            .contains("hunter2")
    );
}

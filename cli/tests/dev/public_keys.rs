//! Operations that need only a public key run in the sidecar, under the same terms.

use keyfold_testkit::{Dev, base64, becomes, grant, manifest, usable_key};
use serde_json::{Value, json};

use crate::KEYFOLD;

fn in_operator(dev: &mut Dev) -> Vec<Value> {
    dev.stop();
    let lines = dev
        .audit()
        .into_iter()
        .filter(|line| line["component"] == "operator" && line["operation"] != "Lease");
    lines.map(|mut line| line["operation"].take()).collect()
}

fn signed(dev: &Dev, key: &str) -> Value {
    let signature = dev
        .post(
            &format!("/keys/{key}/sign"),
            json!({"message": base64("hello")}),
        )
        .expect_ok()["signature"]
        .take();
    json!({"message": base64("hello"), "signature": signature})
}

#[test]
fn only_what_needs_the_private_key_goes_to_the_operator() {
    let keys = [
        ("ec", "ECC_P256"),
        ("rsa", "RSA_2048"),
        ("kem", "ML_KEM_768"),
        ("never", "ED25519, caching: Never"),
    ];
    let mut dev = Dev::with(
        KEYFOLD,
        &String::from_iter(keys.map(|(name, spec)| usable_key(name, &format!("keySpec: {spec}")))),
    );

    dev.post("/keys/ec/verify", signed(&dev, "ec")).expect_ok();
    dev.get("/keys/ec/public-key").expect_ok();
    dev.get("/keys/ec/jwks").expect_ok();

    let ciphertext = dev.encrypt("rsa", "hello").expect_ok()["ciphertext"].take();
    assert_eq!(
        dev.post("/keys/rsa/decrypt", json!({"ciphertext": ciphertext}))
            .expect_ok()["plaintext"],
        base64("hello")
    );

    let made = dev.post("/keys/kem/encapsulate", json!({})).expect_ok();
    let recovered = dev
        .post(
            "/keys/kem/decapsulate",
            json!({"ciphertext": made["ciphertext"]}),
        )
        .expect_ok();
    assert_eq!(recovered["shared_secret"], made["shared_secret"]);

    dev.post("/keys/never/verify", signed(&dev, "never"))
        .expect_ok();
    assert_eq!(
        in_operator(&mut dev),
        ["Sign", "Decrypt", "Decapsulate", "Sign", "Verify"]
    );
}

#[test]
fn a_version_that_the_lease_has_no_room_for_still_verifies() {
    let dev = Dev::with(KEYFOLD, &usable_key("large", "keySpec: ML_DSA_87"));
    let old = signed(&dev, "large");
    for _ in 0..3 {
        dev.post("/keys/large/rotate", json!({})).expect_ok();
    }

    assert_eq!(
        dev.post("/keys/large/verify", old).expect_ok()["version"],
        1
    );
}

#[test]
fn a_leased_public_key_serves_only_what_is_granted_and_only_while_it_is() {
    let manifests = |spec: &str, operations: &str| {
        manifest("KmsKey", "ec", &format!("keySpec: ECC_P256, {spec}"))
            + &grant("ec", &format!("operations: [{operations}]"))
    };
    let dev = Dev::with(KEYFOLD, &manifests("", "Sign, Verify"));
    let request = signed(&dev, "ec");
    let verify = || dev.post("/keys/ec/verify", request.clone()).code();

    assert_eq!(
        dev.get("/keys/ec/public-key").code(),
        "AccessDeniedException"
    );
    for (spec, operations, code) in [
        ("", "Sign, GetPublicKey", "AccessDeniedException"),
        ("enabled: false", "Verify", "DisabledException"),
        (
            "rotationRequest: a, minDecryptVersion: 2",
            "Verify",
            "KMSInvalidSignatureException",
        ),
    ] {
        becomes("ok", verify);
        dev.apply(&manifests(spec, operations));
        becomes(code, verify);
        dev.apply(&manifests("", "Sign, Verify"));
    }
}

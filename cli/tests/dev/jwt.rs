//! Tokens and key sets under two stock verifiers, and signatures as r and s.

use std::process::Command;

use keyfold_testkit::server::installed;
use keyfold_testkit::{
    Dev, base64, becomes, eventually, from_base64, grant, manifest, project_file, python, run,
    usable_key,
};
use serde_json::{Value, json};

use crate::KEYFOLD;

const SIGNERS: [(&str, &str, &str); 6] = [
    ("p256", "ECC_P256", "ES256"),
    ("p384", "ECC_P384", "ES384"),
    ("p521", "ECC_P521", "ES512"),
    ("rsa", "RSA_2048", "RS256"),
    ("pss", "RSA_2048", "PS256"),
    ("ed", "ED25519", "EdDSA"),
];

fn signer(name: &str, spec: &str) -> String {
    usable_key(name, &format!("keySpec: {spec}, usage: SIGN_VERIFY"))
}

fn token(dev: &Dev, key: &str, algorithm: Option<&str>, subject: &str) -> Value {
    let request = json!({"claims": {"sub": subject, "aud": "shop"}, "algorithm": algorithm});
    dev.post(&format!("/keys/{key}/sign-jwt"), request)
        .expect_ok()["token"]
        .take()
}

fn key_set(dev: &Dev, key: &str) -> Value {
    dev.get(&format!("/keys/{key}/jwks")).expect_ok()
}

/// The tokens' subjects if PyJWT and jose both accept them all, and `None` if both refuse.
fn subjects(jwks: &Value, algorithm: &str, tokens: &[&Value]) -> Option<String> {
    let input = json!({"jwks": jwks, "algorithm": algorithm, "tokens": tokens}).to_string();
    let mut node = Command::new("node");
    node.arg(project_file("cli/tests/node/verify_jwt.cjs"))
        .arg(installed("jose"));

    let [by_pyjwt, by_jose] = [python("cli/tests/python/verify_jwt.py"), node]
        .map(|mut verifier| run(&mut verifier, input.as_bytes()).result());
    assert_eq!(
        by_pyjwt.as_ref().ok(),
        by_jose.as_ref().ok(),
        "{by_pyjwt:?} {by_jose:?}"
    );
    by_pyjwt.ok()
}

#[test]
fn tokens_verify_before_and_after_a_rotation() {
    let dev = Dev::with(
        KEYFOLD,
        &String::from_iter(SIGNERS.map(|(name, spec, _)| signer(name, spec))),
    );

    for (name, _, algorithm) in SIGNERS {
        let asked = (name == "pss").then_some(algorithm);
        let old = token(&dev, name, asked, "old");
        let old_set = key_set(&dev, name);
        assert_eq!(subjects(&old_set, algorithm, &[&old]).unwrap(), "old\n");

        dev.keyfold(&["rotate", name], b"").expect_success();
        let new = token(&dev, name, asked, "new");
        assert_eq!(
            subjects(&key_set(&dev, name), algorithm, &[&old, &new]).unwrap(),
            "old\nnew\n"
        );
        if name == "p256" {
            assert_eq!(subjects(&old_set, algorithm, &[&new]), None);
        }
    }
}

#[test]
fn a_scheduled_version_is_published_before_it_signs_and_a_disabled_one_is_not() {
    let key = |spec: &str| signer("sessions", &format!("ED25519, {spec}"));
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(
        &(key("enabled: true")
            + &manifest(
                "RotationPolicy",
                "all",
                "selector: {}, period: 1m, activationDelay: 59s",
            )),
    );
    dev.start(&[]);
    let count = || key_set(&dev, "sessions")["keys"].as_array().unwrap().len();

    becomes(2, count);
    let signed = dev
        .post("/keys/sessions/sign-jwt", json!({"claims": {}}))
        .expect_ok();
    assert_eq!(signed["version"], 1);
    assert_eq!(
        signed["version_id"],
        key_set(&dev, "sessions")["keys"][1]["kid"]
    );

    dev.keyfold(&["rotate", "sessions"], b"").expect_success();
    dev.apply(&key("minDecryptVersion: 2"));
    eventually("the first version to go", || {
        let set = key_set(&dev, "sessions").to_string();
        if set.contains(signed["version_id"].as_str().unwrap()) {
            Err(set)
        } else {
            Ok(())
        }
    });
}

#[test]
fn the_commands_sign_and_list() {
    let dev = Dev::with(KEYFOLD, &signer("sessions", "ECC_P256"));

    let claims = "\u{feff}{\"sub\": \"ada\", \"aud\": \"shop\"}\r\n";
    let token = dev
        .keyfold(
            &["sign-jwt", "sessions", "--typ", "at+jwt"],
            claims.as_bytes(),
        )
        .expect_success();
    let set =
        serde_json::from_str(&dev.keyfold(&["jwks", "sessions"], b"").expect_success()).unwrap();
    assert_eq!(
        subjects(&set, "ES256", &[&token.trim().into()]).unwrap(),
        "ada\n"
    );
}

#[test]
fn a_token_needs_an_object_a_fitting_key_and_the_right_to_sign() {
    let only_public = manifest("KmsKey", "theirs", "keySpec: ED25519")
        + &grant("theirs", "operations: [GetPublicKey]");
    let dev = Dev::with(
        KEYFOLD,
        &[
            signer("p256", "ECC_P256"),
            signer("k1", "ECC_SECG_P256K1"),
            usable_key("aes", ""),
            only_public,
        ]
        .concat(),
    );
    let sign = |key: &str, request| dev.post(&format!("/keys/{key}/sign-jwt"), request);

    sign("p256", json!({"claims": [1]})).assert_error("ValidationException", "claims");
    sign("p256", json!({"claims": {"a": "x".repeat(17_000)}}))
        .assert_error("ValidationException", "claims");
    sign("p256", json!({"claims": {}, "algorithm": "none"}))
        .assert_error("ValidationException", "ES256");
    sign("p256", json!({"claims": {}, "algorithm": "RS256"}))
        .assert_error("InvalidKeyUsageException", "ECC_P256");
    sign("k1", json!({"claims": {}})).assert_error("InvalidKeyUsageException", "signs no tokens");
    sign("aes", json!({"claims": {}})).assert_error("InvalidKeyUsageException", "cannot Sign");
    sign("theirs", json!({"claims": {}})).assert_error("AccessDeniedException", "Sign");
    assert_eq!(key_set(&dev, "theirs")["keys"][0]["alg"], "EdDSA");
}

#[test]
fn a_raw_signature_has_the_curves_length_and_verifies_only_as_such() {
    let dev = Dev::with(
        KEYFOLD,
        &(signer("p256", "ECC_P256") + &signer("p521", "ECC_P521")),
    );

    for (key, bytes) in [("p256", 64), ("p521", 132)] {
        // Half of all values of r on P-521 begin with a zero byte.
        for _ in 0..8 {
            let request = json!({"message": base64("hello"), "format": "RAW"});
            let signature =
                dev.post(&format!("/keys/{key}/sign"), request).expect_ok()["signature"].take();
            assert_eq!(from_base64(&signature).len(), bytes);

            let verify = |format| {
                let request =
                    json!({"message": base64("hello"), "signature": signature, "format": format});
                dev.post(&format!("/keys/{key}/verify"), request).code()
            };
            assert_eq!(
                ["RAW", "KEYFOLD"].map(verify),
                ["ok", "KMSInvalidSignatureException"]
            );
        }
    }
}

//! `AES_256_SIV` keys, whose ciphertexts can be looked up.

use keyfold_testkit::{Dev, base64, granted_key};
use serde_json::{Value, json};

use crate::KEYFOLD;

fn request(value: &str, tenant: &str) -> Value {
    json!({"plaintext": base64(value), "context": {"tenant": tenant}})
}

#[test]
fn equal_values_have_equal_ciphertexts_and_are_found_after_a_rotation() {
    for spec in ["caching: Auto", "caching: Never", "partitionBy: [tenant]"] {
        let dev = Dev::with(
            KEYFOLD,
            &granted_key("emails", &format!("keySpec: AES_256_SIV, {spec}")),
        );
        let encrypt = |value, tenant| {
            dev.post("/keys/emails/encrypt", request(value, tenant))
                .expect_ok()["ciphertext"]
                .take()
        };
        let decrypt = |ciphertext: &Value, tenant| {
            dev.post(
                "/decrypt",
                json!({"ciphertext": ciphertext, "context": {"tenant": tenant}}),
            )
        };

        let old = encrypt("ada", "a");
        assert_eq!(encrypt("ada", "a"), old);
        assert_ne!(encrypt("bob", "a"), old);
        assert_ne!(encrypt("ada", "b"), old);
        assert_eq!(decrypt(&old, "a").expect_ok()["plaintext"], base64("ada"));
        assert_eq!(decrypt(&old, "b").code(), "InvalidCiphertextException");

        dev.keyfold(&["rotate", "emails"], b"").expect_success();
        let new = encrypt("ada", "a");
        let all = dev
            .post("/keys/emails/encrypt-under-all", request("ada", "a"))
            .expect_ok();
        assert_eq!(all["ciphertexts"], json!([new, old]), "{spec}");

        let printed = dev.keyfold(
            &["encrypt-under-all", "emails", "--context", "tenant=a"],
            b"ada",
        );
        assert_eq!(
            json!(Vec::from_iter(printed.expect_success().lines())),
            all["ciphertexts"]
        );

        let moved = json!({"ciphertext": old, "source_context": {"tenant": "a"}, "context": {"tenant": "a"}});
        assert_eq!(
            dev.post("/keys/emails/re-encrypt", moved).expect_ok()["ciphertext"],
            new
        );
    }
}

#[test]
fn a_lookup_covers_more_versions_than_a_lease_holds_and_no_disabled_one() {
    let key = |spec: &str| granted_key("emails", &format!("keySpec: AES_256_SIV, {spec}"));
    let dev = Dev::with(KEYFOLD, &key("enabled: true"));
    let count = || {
        let all = dev
            .post("/keys/emails/encrypt-under-all", request("ada", "a"))
            .expect_ok();
        all["ciphertexts"].as_array().unwrap().len()
    };

    let rotations = keyfold_core::leasing::lease::MAX_LEASED_VERSIONS + 1;
    for _ in 0..rotations {
        dev.post("/keys/emails/rotate", json!({})).expect_ok();
    }
    assert_eq!(count(), rotations + 1);

    dev.apply(&key(&format!("minDecryptVersion: {rotations}")));
    keyfold_testkit::becomes(2, count);
}

#[test]
fn neither_kind_of_aes_key_stands_in_for_the_other() {
    let dev = Dev::with(
        KEYFOLD,
        &(granted_key("emails", "keySpec: AES_256_SIV") + &granted_key("orders", "")),
    );

    dev.post("/keys/orders/encrypt-under-all", request("ada", "a"))
        .assert_error("InvalidKeyUsageException", "AES_256_SIV");
    dev.post("/keys/emails/generate-data-key", json!({}))
        .assert_error("InvalidKeyUsageException", "cannot GenerateDataKey");

    let in_hsm = json!({"name": "inside", "key_spec": "AES_256_SIV", "origin": "HSM"});
    dev.post("/keys", in_hsm)
        .assert_error("ValidationException", "no HSM has AES_256_SIV");
}

//! Published vectors for each primitive. `make vectors VECTORS=FOLDER` runs these; they fail
//! without the folder.

use aws_lc_rs::rsa::{OAEP_SHA256_MGF1SHA256, PrivateDecryptingKey};
use keyfold_core::SecretKey;
use keyfold_core::crypto::pairs::{Message, PublicKey};
use keyfold_core::crypto::primitives::{
    BulkCipher, gcm_decrypt, gcm_encrypt, hkdf_sha256, hmac, hmac_sha256, kbkdf, kwp_unwrap,
    kwp_wrap, oaep_decrypt, siv_decrypt, siv_encrypt,
};
use keyfold_core::model::specs::{Algorithm, KeySpec};
use serde_json::Value;

fn read(file: &str) -> String {
    let folder = std::env::var("KEYFOLD_VECTORS")
        .expect("KEYFOLD_VECTORS names the folder of published vectors");
    std::fs::read_to_string(format!("{folder}/{file}")).unwrap()
}

fn wycheproof_suite(file: &str) -> Value {
    serde_json::from_str(&read(&format!("wycheproof/{file}"))).unwrap()
}

/// The cases of a Wycheproof file, from the groups that are `wanted`.
fn wycheproof(file: &str, wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
    let suite = wycheproof_suite(file);

    let groups = suite["testGroups"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|group| wanted(group));
    groups
        .flat_map(|group| group["tests"].as_array().unwrap().clone())
        .collect()
}

/// Decodes a field that is in hex.
fn bytes(case: &Value, field: &str) -> Vec<u8> {
    hex::decode(case[field].as_str().unwrap()).unwrap()
}

#[test]
fn aes_256_gcm_in_both_libraries() {
    let cases = wycheproof("aes_gcm_test.json", |group| {
        group["keySize"] == 256 && group["ivSize"] == 96
    });
    assert!(cases.len() > 60);

    for case in cases {
        let key = SecretKey::from_slice(&bytes(&case, "key")).unwrap();
        let nonce = bytes(&case, "iv").try_into().unwrap();
        let aad = bytes(&case, "aad");
        let message = bytes(&case, "msg");
        let sealed = [bytes(&case, "ct"), bytes(&case, "tag")].concat();
        let expected = (case["result"] == "valid").then_some(&message);

        let opened =
            gcm_decrypt(&key, &nonce, &aad, &sealed).map(|plaintext| plaintext.expose().to_vec());
        assert_eq!(opened.as_ref(), expected, "{case}");

        let mut buffer = sealed.clone();
        let opened_in_bulk = BulkCipher::new(&key).decrypt(nonce, &aad, &mut buffer);
        assert_eq!(opened_in_bulk.map(|()| &buffer), expected, "{case}");

        // Encrypting gives the published bytes for the valid cases, and for no others.
        let mut short = Vec::new();
        let mut bulk = message.clone();
        gcm_encrypt(&key, &nonce, &aad, &message, &mut short);
        BulkCipher::new(&key).encrypt(nonce, &aad, &mut bulk);
        assert_eq!(
            [short == sealed, bulk == sealed],
            [expected.is_some(); 2],
            "{case}"
        );
    }
}

#[test]
fn aes_siv_with_two_256_bit_keys() {
    let cases = wycheproof("aes_siv_cmac_test.json", |group| group["keySize"] == 512);
    assert!(cases.len() > 140);

    for case in cases {
        let key = bytes(&case, "key").try_into().unwrap();
        let [aad, message, sealed] = ["aad", "msg", "ct"].map(|field| bytes(&case, field));
        let is_valid = case["result"] == "valid";

        let opened =
            siv_decrypt(&key, &[&aad], &sealed).map(|plaintext| plaintext.expose().to_vec());
        assert_eq!(opened.as_ref(), is_valid.then_some(&message), "{case}");
        assert_eq!(
            siv_encrypt(&key, &[&aad], &message) == sealed,
            is_valid,
            "{case}"
        );
    }
}

#[test]
fn hmac_with_sha_256() {
    let cases = wycheproof("hmac_sha256_test.json", |_| true);
    assert!(cases.len() > 150);

    for case in cases {
        let mac = hmac_sha256(&bytes(&case, "key"), &bytes(&case, "msg"));
        assert_eq!(
            mac.starts_with(&bytes(&case, "tag")),
            case["result"] == "valid",
            "{case}"
        );
    }
}

#[test]
fn sp_800_108_counter_mode() {
    let text = read("nist/kbkdf-ctr-hmac-sha256.txt");
    let values = |name: &str| -> Vec<Vec<u8>> {
        text.lines()
            .filter_map(|line| line.strip_prefix(name))
            .map(|value| hex::decode(value.trim()).unwrap())
            .collect()
    };

    let keys = values("KI =");
    let inputs = values("FixedInputData =");
    let outputs = values("KO =");
    assert_eq!([keys.len(), inputs.len(), outputs.len()], [40; 3]);

    for ((key, input), expected) in keys.iter().zip(&inputs).zip(&outputs) {
        let mut output = vec![0; expected.len()];
        kbkdf(key, &[input], &mut output);
        assert_eq!(&output, expected);
    }
}

#[test]
fn aes_256_kwp() {
    let cases = wycheproof("aes_kwp_test.json", |group| group["keySize"] == 256);
    assert!(cases.len() > 80);

    for case in cases {
        let key = SecretKey::from_slice(&bytes(&case, "key")).unwrap();
        let message = bytes(&case, "msg");
        let is_valid = case["result"] != "invalid";

        let unwrapped =
            kwp_unwrap(&key, &bytes(&case, "ct")).map(|message| message.expose().to_vec());
        assert_eq!(unwrapped.as_ref(), is_valid.then_some(&message), "{case}");
        assert_eq!(
            kwp_wrap(&key, &message) == Some(bytes(&case, "ct")),
            is_valid,
            "{case}"
        );
    }
}

#[test]
fn rsa_oaep_with_sha_256() {
    let suite = wycheproof_suite("rsa_oaep_2048_sha256_mgf1sha256_test.json");
    let group = &suite["testGroups"][0];
    let key = PrivateDecryptingKey::from_pkcs8(&bytes(group, "privateKeyPkcs8")).unwrap();
    let cases = group["tests"].as_array().unwrap();
    assert!(cases.len() > 30);

    for case in cases {
        let label = Some(bytes(case, "label")).filter(|label| !label.is_empty());
        let opened = oaep_decrypt(
            &key,
            &OAEP_SHA256_MGF1SHA256,
            &bytes(case, "ct"),
            label.as_deref(),
        );

        let expected = (case["result"] == "valid").then(|| bytes(case, "msg"));
        assert_eq!(
            opened.map(|message| message.expose().to_vec()),
            expected,
            "{case}"
        );
    }
}

#[test]
fn signatures_through_the_public_key_type() {
    for (file, spec, algorithm) in [
        (
            "ecdsa_secp256r1_sha256",
            KeySpec::P256,
            Algorithm::EcdsaSha256,
        ),
        (
            "ecdsa_secp384r1_sha384",
            KeySpec::P384,
            Algorithm::EcdsaSha384,
        ),
        ("ed25519", KeySpec::Ed25519, Algorithm::Ed25519),
        (
            "rsa_pss_2048_sha256_mgf1_32",
            KeySpec::Rsa2048,
            Algorithm::PssSha256,
        ),
        (
            "rsa_signature_2048_sha256",
            KeySpec::Rsa2048,
            Algorithm::Pkcs1Sha256,
        ),
    ] {
        let suite = wycheproof_suite(&format!("{file}_test.json"));
        let mut checked = 0;

        for group in suite["testGroups"].as_array().unwrap() {
            let key = PublicKey::from_der(spec, &bytes(group, "publicKeyDer")).unwrap();
            let cases = group["tests"].as_array().unwrap();

            // Wycheproof allows either answer to an "acceptable" case.
            for case in cases.iter().filter(|case| case["result"] != "acceptable") {
                let message = Message::raw(&bytes(case, "msg"));
                let verifies = key.verifies(algorithm, &message, &bytes(case, "sig"));
                assert_eq!(verifies, case["result"] == "valid", "{file}: {case}");
                checked += 1;
            }
        }

        assert!(checked > 100, "{file}");
    }
}

#[test]
fn hmac_of_mac_keys() {
    for (bits, algorithm) in [
        (256, Algorithm::HmacSha256),
        (384, Algorithm::HmacSha384),
        (512, Algorithm::HmacSha512),
    ] {
        let cases = wycheproof(&format!("hmac_sha{bits}_test.json"), |_| true);
        assert!(cases.len() > 150);

        for case in cases {
            let mac = hmac(algorithm, &bytes(&case, "key"), &bytes(&case, "msg")).unwrap();
            assert_eq!(
                mac.starts_with(&bytes(&case, "tag")),
                case["result"] == "valid",
                "{case}"
            );
        }
    }
}

#[test]
fn hkdf_with_sha_256() {
    let cases = wycheproof("hkdf_sha256_test.json", |_| true);
    assert!(cases.len() > 80);

    for case in cases {
        let derived = hkdf_sha256(
            &bytes(&case, "ikm"),
            &bytes(&case, "salt"),
            &bytes(&case, "info"),
            case["size"].as_u64().unwrap() as usize,
        );

        assert_eq!(
            derived.map(|key| key.expose().to_vec()),
            (case["result"] == "valid").then(|| bytes(&case, "okm")),
            "{case}"
        );
    }
}

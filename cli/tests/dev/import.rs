//! Bring your own key.

use std::fs;
use std::time::Duration;

use keyfold_testkit::{
    Dev, assert_contains, base64, becomes, documented_commands, from_base64, granted_key, python, run,
};
use serde_json::json;

use crate::tokens::tool;
use crate::{KEYFOLD, random_bytes};

fn external(spec: &str) -> String {
    granted_key("orders", &format!("origin: EXTERNAL, {spec}"))
}

#[test]
fn the_same_material_can_come_back_and_no_other() {
    let dev = Dev::with(KEYFOLD, &(external("") + &granted_key("twin", "origin: EXTERNAL")));
    let material = random_bytes(32);
    dev.encrypt("orders", "x").assert_error("KMSInvalidStateException", "must import it");
    assert_contains(
        &dev.keyfold(&["import", "orders"], hex::encode(&material).as_bytes()).failure(),
        "32 bytes, and the material has 64",
    );
    assert_contains(&dev.keyfold(&["import", "orders"], &material).text(), "ENABLED");
    let encrypted = dev.encrypt("orders", "mine").ok();
    let mut recover = python("cli/tests/python/recover.py");
    assert_eq!(
        run(recover.args([&hex::encode(&material), "{}"]), &from_base64(&encrypted["ciphertext"])).bytes(),
        b"mine"
    );

    dev.keyfold(&["import", "twin"], &material).text();
    assert_eq!(
        dev.post("/keys/twin/decrypt", json!({"ciphertext": encrypted["ciphertext"]})).code(),
        "IncorrectKeyException"
    );

    assert_contains(&dev.keyfold(&["import", "orders", "--delete"], b"").text(), "PENDING_IMPORT");
    assert_eq!(dev.decrypt(&encrypted).code(), "KMSInvalidStateException");
    assert_contains(&dev.keyfold(&["import", "orders"], &[1; 32]).failure(), "IncorrectKeyMaterialException");
    dev.keyfold(&["import", "orders"], &material).text();
    assert_eq!(dev.decrypt(&encrypted).ok()["plaintext"], base64("mine"));
}

#[test]
fn material_expires_and_is_never_rotated() {
    let dev = Dev::with(KEYFOLD, &external(""));
    dev.keyfold(&["import", "orders"], &[1; 32]).text();
    dev.apply(&external("rotationRequest: now"));
    dev.await_log("never makes material for origin EXTERNAL");
    dev.post("/keys/orders/rotate", json!({})).assert_error("UnsupportedOperationException", "origin EXTERNAL");
    assert_eq!(dev.encrypt("orders", "x").ok()["version"], 1);

    assert_contains(
        &dev.keyfold(&["import", "orders", "--expires-at", "2020-01-01T00:00:00Z"], &[1; 32]).failure(),
        "in the future",
    );
    let soon = (jiff::Timestamp::now() + Duration::from_secs(15)).to_string();
    dev.keyfold(&["import", "orders", "--expires-at", &soon], &[1; 32]).text();
    becomes("KMSInvalidStateException", || dev.encrypt("orders", "x").code());
    becomes(false, || dev.headers()[0]["content"]["import"]["present"].clone());
    assert_eq!(dev.records().len(), 1);
}

#[test]
fn the_manuals_openssl_steps_work() {
    for heading in ["### RSA-OAEP", "### RSA-AES key wrap"] {
        let mut dev = Dev::with(KEYFOLD, &external(""));
        fs::write(dev.path("material.bin"), random_bytes(32)).unwrap();
        dev.environment.push(("KEYFOLD_SOCKET", dev.socket().into()));
        let steps = ["## With openssl", heading, "### Sending it"]
            .map(|heading| documented_commands("docs/import.md", heading));
        tool(&dev, "bash", &["-eo", "pipefail", "-c", &steps.concat()]).text();
        let encrypted = dev.encrypt("orders", "x").ok();
        dev.keyfold(&["import", "orders"], &random_bytes(32)).text();
        dev.decrypt(&encrypted).ok();
    }
}

#[test]
fn sha_1_works_and_a_wrong_token_or_wrapping_is_refused() {
    let dev = Dev::with(KEYFOLD, &(external("") + &granted_key("other", "origin: EXTERNAL")));
    let wanted = json!({"wrapping_algorithm": "RSAES_OAEP_SHA_1", "wrapping_key_spec": "RSA_2048"});
    let parameters = dev.post("/keys/orders/import-parameters", wanted).ok();
    fs::write(dev.path("public.der"), from_base64(&parameters["public_key"])).unwrap();
    let wrap = |length: usize, digest: &str| {
        fs::write(dev.path("material.bin"), random_bytes(length)).unwrap();
        let options = format!(
            "pkeyutl -encrypt -in material.bin -pubin -keyform DER -inkey public.der -pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:{digest}"
        );
        base64(tool(&dev, "openssl", &options.split(' ').collect::<Vec<_>>()).bytes())
    };
    let token = from_base64(&parameters["import_token"]);
    let import = |key: &str, token: &[u8], wrapped: String| {
        dev.post(&format!("/keys/{key}/import"), json!({"import_token": base64(token), "wrapped_material": wrapped}))
            .code()
    };
    let expiry_year = 12 + token.windows(12).position(|window| window == br#""expiresAt":"#).unwrap();
    let extended = [&token[..=expiry_year], b"9", &token[expiry_year + 2..]].concat();
    assert_eq!(import("orders", &extended, wrap(32, "sha1")), "InvalidImportTokenException");
    assert_eq!(import("other", &token, wrap(32, "sha1")), "InvalidImportTokenException");
    assert_eq!(import("orders", &token, wrap(32, "sha256")), "InvalidCiphertextException");
    assert_eq!(import("orders", &token, wrap(16, "sha1")), "IncorrectKeyMaterialException");
    assert_eq!(import("orders", &token, wrap(32, "sha1")), "ok");
}

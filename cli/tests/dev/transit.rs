//! The transit endpoint's guards, rights and audit. cli/tests/services compares it with Vault.

use std::fs;

use keyfold_testkit::transit::Endpoint;
use keyfold_testkit::{Dev, assert_contains, grant, granted_key, manifest, run};
use serde_json::json;

use crate::KEYFOLD;

#[test]
fn hvac_works_unchanged_and_its_tokens_are_in_no_log() {
    let mut transit = Endpoint::start(KEYFOLD, "");
    run(&mut transit.script("transit_hvac.py"), b"").expect_success();
    transit.dev.stop();

    let logs = transit.dev.log() + &fs::read_to_string(transit.dev.path("audit")).unwrap();
    assert_contains(&logs, "ReEncrypt");
    assert!(!logs.contains("a-secret-token") && !logs.contains("keyfold-ignores-tokens"));
}

#[test]
fn only_loopback_and_no_web_page_is_served() {
    let refused =
        Dev::new(KEYFOLD).keyfold(&["dev", "--data", "data", "--vault", "0.0.0.0:0"], b"");
    assert_contains(&refused.expect_failure(), "loopback only");

    let transit = Endpoint::start(KEYFOLD, &granted_key("orders", ""));
    let status_with = |header| {
        transit
            .post_with("encrypt/orders", json!({"plaintext": ""}), header)
            .status
    };
    let headers = [
        "Host: localhost",
        "Host: keys.example",
        "Origin: http://shop.example",
    ];
    assert_eq!(headers.map(status_with), [200, 403, 403]);
}

#[test]
fn grants_decide_and_each_item_has_its_audit_line() {
    let manifests =
        manifest("KmsKey", "orders", "transit: {}") + &grant("orders", "operations: [Encrypt]");
    let mut transit = Endpoint::start(KEYFOLD, &manifests);

    let batch = json!({"batch_input": [{"plaintext": "eA=="}, {"plaintext": "!"}]});
    let results = transit.post("encrypt/orders", batch).json["data"]["batch_results"].take();
    let refused = transit.post(
        "decrypt/orders",
        json!({"ciphertext": results[0]["ciphertext"]}),
    );
    assert_eq!(refused.status, 403);
    assert_contains(
        &refused.json["errors"][0].to_string(),
        "permission denied: default:default may not Decrypt",
    );

    transit.dev.stop();
    let lines = transit.dev.audit();
    let seen = |operation: &str, outcome: &str| {
        lines
            .iter()
            .any(|line| line["operation"] == operation && line["result"] == outcome)
    };
    assert!(
        seen("Encrypt", "ok")
            && seen("Encrypt", "ValidationException")
            && seen("Decrypt", "AccessDeniedException"),
        "{lines:?}"
    );
}

#[test]
fn the_socket_and_the_endpoint_share_vaults_ciphertexts_wherever_they_run() {
    let keys = [
        ("native", ""),
        ("remote", "caching: Never"),
        ("vaults", "transit: {}"),
        ("far", "transit: {}, caching: Never"),
    ];
    let transit = Endpoint::start(
        KEYFOLD,
        &String::from_iter(keys.map(|(name, spec)| granted_key(name, spec))),
    );
    let large = keyfold_testkit::base64(vec![7; 1 << 20]);

    for (name, _) in keys {
        let encrypt = |plaintext: &str| {
            transit
                .post(&format!("encrypt/{name}"), json!({"plaintext": plaintext}))
                .expect_ok()["data"]["ciphertext"]
                .take()
        };

        let text = encrypt("aGVsbG8=");
        assert_eq!(
            transit
                .dev
                .keyfold(&["decrypt", name], text.as_str().unwrap().as_bytes())
                .expect_success(),
            "hello"
        );

        let opened = transit.post(
            &format!("decrypt/{name}"),
            json!({"ciphertext": encrypt(&large)}),
        );
        assert!(opened.expect_ok()["data"]["plaintext"] == large);
    }
}

#[test]
fn the_largest_batch_is_served_and_a_body_of_tiny_values_is_refused_unparsed() {
    let transit = Endpoint::start(KEYFOLD, &granted_key("orders", ""));
    let item = json!({"plaintext": "eA==", "associated_data": "eA==", "reference": "row"});

    let served = transit
        .post("encrypt/orders", json!({"batch_input": vec![item; 10_000]}))
        .expect_ok();
    assert_eq!(served["data"]["batch_results"][9999]["key_version"], 1);

    for filler in [json!(vec![0; 100_000]), json!(vec![json!({}); 30_000])] {
        let refused = transit.post("encrypt/orders", json!({"plaintext": "", "filler": filler}));
        assert_contains(&refused.json["errors"][0].to_string(), "too many values");
    }
}

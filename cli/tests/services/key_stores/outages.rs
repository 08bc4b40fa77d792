//! A store hangs or throttles.

use std::time::Duration;

use keyfold_testkit::mirror::await_condition;
use keyfold_testkit::proxy::Mode;
use keyfold_testkit::tenant::{Tenant, await_store};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{assert_contains, eventually_within};

use super::*;

#[test]
fn leases_run_to_their_end_and_other_tenants_are_served_meanwhile() {
    let vault = Vault::start();
    let [hung, busy, well] = ["hung", "busy", "well"].map(|name| Tenant::new(&vault, name));
    let manifests = hung.manifests()
        + &busy.manifests()
        + &well.manifests()
        + &held_key("hung", "hung")
        + &held_key("busy", "busy");
    let dev = started(&manifests);
    let ciphertexts = ["hung", "busy"].map(|key| encrypted(&dev, key));

    hung.proxy.set(Mode::Hang);
    busy.proxy
        .set(Mode::Answer(429, r#"{"errors":["rate limit"]}"#.to_owned()));
    assert_contains(&await_store(&dev, "busy", "Unavailable"), "rate limit");
    assert_contains(
        &await_store(&dev, "hung", "Unavailable"),
        "no answer within 5s",
    );
    assert_eq!(store_metric(&dev, "up", "hung"), 0.0);
    for ciphertext in &ciphertexts {
        dev.decrypt(ciphertext).expect_ok();
    }

    // More keys wait for the hung store than the controllers have workers.
    let waiting =
        String::from_iter((0..150).map(|index| held_key(&format!("new-{index}"), "hung")));
    dev.apply(&(manifests + &waiting + &held_key("well", "well")));
    await_code(&dev, "well", "ok");
    await_condition(&dev, "new-149", "Ready", "KeyStoreUnavailable");

    eventually_within(Duration::from_secs(60), "the leases' end", || {
        let codes = ciphertexts
            .each_ref()
            .map(|ciphertext| dev.decrypt(ciphertext).code());
        assert!(!codes.contains(&REFUSED.to_owned()));
        (codes == [UNAVAILABLE; 2]).then_some(()).ok_or(codes)
    });
    dev.decrypt(&ciphertexts[1])
        .assert_error(UNAVAILABLE, "KeyStore busy");
    await_condition(&dev, "busy", "Ready", "KeyStoreUnavailable");
    dev.get("/keys/busy").expect_ok();

    hung.proxy.set(Mode::Pass);
    busy.proxy.set(Mode::Pass);
    ciphertexts
        .iter()
        .for_each(|ciphertext| assert_opens(&dev, ciphertext));
    await_code(&dev, "new-149", "ok");
}

#[test]
fn operations_cause_no_calls_whether_they_are_allowed_or_refused() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let dev =
        started(&(acme.manifests() + &granted_key("remote", "keyStore: acme, caching: Never")));
    await_code(&dev, "remote", "ok");

    let mut connection = keyfold_testkit::Connection::open(&dev.socket());
    let mut assert_no_calls = |code: &str| {
        let (before, started_at) = (acme.proxy.bodies().len(), std::time::Instant::now());
        for _ in 0..300 {
            let body = serde_json::json!({"plaintext": base64("x")});
            assert_eq!(connection.post("/keys/remote/encrypt", body).code(), code);
        }

        let rounds = started_at.elapsed().as_secs() as usize / 4 + 3;
        assert!(acme.proxy.bodies().len() - before <= rounds);
    };

    assert_no_calls("ok");
    acme.revoke();
    await_code(&dev, "remote", REFUSED);
    assert_no_calls(REFUSED);
}

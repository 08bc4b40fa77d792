//! A tenant shuts the platform out, and lets it back in.

use keyfold_testkit::mirror::await_condition;
use keyfold_testkit::tenant::{Tenant, await_store, store_status};
use keyfold_testkit::tokens::restart;
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{assert_contains, manifest, under_load, usable_key};
use serde_json::json;

use super::*;

#[test]
fn one_tenant_revokes_and_allows_again_and_another_sees_nothing_of_it() {
    let vault = Vault::start();
    let [acme, other] = ["acme", "other"].map(|name| Tenant::new(&vault, name));
    let keys = held_key("orders", "acme")
        + &held_key("idle", "acme")
        + &granted_key("remote", "keyStore: acme, caching: Never")
        + &held_key("theirs", "other");
    let dev = started(&(acme.manifests() + &other.manifests() + &keys));
    let ciphertexts = ["orders", "remote"].map(|key| encrypted(&dev, key));
    let envelope = dev.call("POST", "/keys/orders/seal", b"x").expect_bytes();
    await_code(&dev, "theirs", "ok");

    let others_calls = || drop(dev.encrypt("theirs", "x").expect_ok());
    under_load(&[&others_calls], || {
        acme.revoke();
        await_code(&dev, "orders", REFUSED);
        await_code(&dev, "remote", REFUSED);

        let whose = format!(
            "KeyStore acme: the tenant's key {}/transit/acme refuses",
            acme.proxy.url
        );
        dev.decrypt(&ciphertexts[0]).assert_error(REFUSED, &whose);
        dev.call("POST", "/keys/orders/seal", b"x")
            .assert_error(REFUSED, &whose);
        dev.call("POST", "/open", &envelope)
            .assert_error(REFUSED, &whose);
        dev.post("/keys/orders/rotate", json!({}))
            .assert_error(REFUSED, &whose);

        let check = dev.keyfold(&["check", "orders", "Encrypt"], b"");
        assert_ne!(check.code, Some(0));
        assert_contains(&String::from_utf8_lossy(&check.stdout), &whose);

        // A key that nobody uses is asked about as well.
        assert_contains(
            &await_condition(&dev, "idle", "Ready", "KeyStoreRefused"),
            &whose,
        );
        await_store(&dev, "acme", "Refused");
        assert_contains(
            dev.get("/keys/idle").expect_ok()["key_store_refusal"]
                .as_str()
                .unwrap(),
            &whose,
        );
        becomes(3.0, || store_metric(&dev, "refused_keys", "acme"));
        assert_eq!(store_metric(&dev, "up", "acme"), 1.0);

        acme.allow();
        ciphertexts
            .iter()
            .for_each(|ciphertext| assert_opens(&dev, ciphertext));
        await_store(&dev, "acme", "Answering");
    });

    let status = store_status(&dev, "acme");
    assert_eq!(status["keys"], 3);
    assert!(status["lastAnsweredAt"].is_string());
    assert_eq!(dev.get("/keys/orders").expect_ok()["key_store"], "acme");
}

#[test]
fn a_refusal_outlasts_a_restart_and_holds_up_neither_a_root_rotation_nor_a_deletion() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let manifests = acme.manifests() + &held_key("orders", "acme") + &held_key("doomed", "acme");
    let mut dev = started(&manifests);
    let ciphertext = encrypted(&dev, "orders");
    await_code(&dev, "doomed", "ok");

    acme.revoke();
    await_code(&dev, "orders", REFUSED);
    restart(&mut dev, shortest_leases());
    assert_eq!(dev.decrypt(&ciphertext).code(), REFUSED);

    dev.apply(&(manifests + &manifest("RootRotation", "first", "")));
    becomes(true, || {
        let headers = dev.headers();
        let mut versions = headers
            .iter()
            .filter(|header| header["content"]["kind"] == "KeyVersion");
        versions.all(|header| {
            header["domain"]["root"]["label"]
                .as_str()
                .unwrap()
                .ends_with("-2")
        })
    });

    let scheduled = dev.post("/keys/doomed/schedule-deletion", json!({}));
    assert_eq!(scheduled.expect_ok()["state"], "PENDING_DELETION");

    acme.allow();
    assert_opens(&dev, &ciphertext);
}

#[test]
fn a_store_that_is_deleted_or_drops_a_namespace_loses_nothing() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let key = acme.secret() + &held_key("orders", "acme");
    let store = acme.store("acme");
    let dev = started(&(key.clone() + &store));
    let ciphertext = encrypted(&dev, "orders");

    let changes = [
        (
            String::new(),
            "KeyStoreNotFound",
            "KeyStore acme does not exist",
        ),
        (
            store.replace("default", "shop"),
            "NamespaceNotListed",
            "does not list namespace default",
        ),
        (
            store.replace("address", "adress"),
            "KeyStoreInvalid",
            "adress",
        ),
    ];
    for (changed, reason, cause) in changes {
        dev.apply(&(key.clone() + &changed));
        await_condition(&dev, "orders", "Ready", reason);
        await_code(&dev, "orders", REFUSED);
        dev.decrypt(&ciphertext).assert_error(REFUSED, cause);

        dev.apply(&(key.clone() + &store));
        assert_opens(&dev, &ciphertext);
    }
    assert_eq!(dev.records().len(), 1);
}

#[test]
fn each_kind_of_key_works_and_stops() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let key = |name, spec| usable_key(name, &format!("keyStore: acme, {spec}"));
    let keys = [
        key("split", "partitionBy: [user]"),
        key("mac", "keySpec: HMAC_256"),
        key("ecc", "keySpec: ECC_P256"),
        key("lattice", "keySpec: ML_DSA_44"),
        key("rsa", "keySpec: RSA_2048, usage: SIGN_VERIFY"),
        key("imported", "origin: EXTERNAL"),
    ];
    let dev = started(&(acme.manifests() + &keys.concat()));
    await_condition(&dev, "imported", "Ready", "PendingImport");
    dev.keyfold(&["import", "imported"], &[7; 32])
        .expect_success();

    let uses = [
        "keyfold seal split --context user=a -i file | keyfold open --context user=a",
        "keyfold generate-mac mac -i file >/dev/null; cat file",
        "keyfold sign ecc -i file >/dev/null; cat file",
        "keyfold sign lattice -i file >/dev/null; cat file",
        "keyfold sign rsa -i file >/dev/null; cat file",
        "keyfold seal imported -i file | keyfold open",
    ];
    std::fs::write(dev.path("file"), "data").unwrap();
    for script in uses {
        becomes(Ok::<_, String>("data".to_owned()), || {
            shell(&dev, script).result()
        });
    }

    acme.revoke();
    becomes(6.0, || store_metric(&dev, "refused_keys", "acme"));
    for script in uses {
        becomes(true, || {
            shell(&dev, script)
                .result()
                .is_err_and(|said| said.contains("KeyStore acme"))
        });
    }
}

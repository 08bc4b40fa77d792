//! Tenants change their minds.

use keyfold_testkit::tenant::{Tenant, await_store, store_status};
use keyfold_testkit::tokens::restart;
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{assert_contains, eventually_within};
use serde_json::json;

use super::*;

/// The name of the transit key that each version's lock is under, and that key's version.
pub fn locks(dev: &Dev) -> Vec<(String, String)> {
    let lock_of = |header: &Value| {
        let lock = &header["content"]["lock"];
        let key = lock["tenantKey"]["vaultTransit"]["key"].as_str()?;
        Some((
            key.to_owned(),
            lock["wrapped"]["keyId"].as_str()?.to_owned(),
        ))
    };
    dev.headers().iter().filter_map(lock_of).collect()
}

fn two_versions(dev: &Dev) -> [Value; 2] {
    let first = encrypted(dev, "orders");
    dev.post("/keys/orders/rotate", json!({})).expect_ok();
    [first, encrypted(dev, "orders")]
}

#[test]
fn a_store_moves_to_a_new_key_only_while_the_old_one_answers() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let key = acme.secret() + &held_key("orders", "acme");
    let mut dev = started(&(key.clone() + &acme.store("acme")));
    let ciphertexts = two_versions(&dev);

    // A mistyped key takes nothing away.
    dev.apply(&(key.clone() + &acme.store("mistyped")));
    await_store(&dev, "acme", "Refused");
    dev.decrypt(&ciphertexts[0]).expect_ok();

    vault.post("transit/keys/acme-new", json!({}));
    acme.allow_keys("acme-new");
    dev.apply(&(key + &acme.store("acme-new")));
    assert_contains(
        &await_store(&dev, "acme", "MoveStalled"),
        "2 of its versions still need the earlier key",
    );
    assert_eq!(store_status(&dev, "acme")["versionsToMove"], 2);
    await_code(&dev, "orders", REFUSED);

    acme.allow();
    await_store(&dev, "acme", "Answering");
    assert_eq!(store_status(&dev, "acme")["versionsToMove"], 0);

    acme.destroy_key("acme");
    restart(&mut dev, shortest_leases());
    ciphertexts
        .iter()
        .for_each(|ciphertext| assert_opens(&dev, ciphertext));
}

#[test]
fn locks_follow_the_rotation_of_the_tenants_key() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let mut dev = started(&(acme.manifests() + &held_key("orders", "acme")));
    let ciphertexts = two_versions(&dev);
    let before = locks(&dev)[0].clone();

    vault.post("transit/keys/acme/rotate", json!({}));
    eventually_within(std::time::Duration::from_secs(60), "new locks", || {
        let locks = locks(&dev);
        (locks.len() == 2 && !locks.contains(&before))
            .then_some(())
            .ok_or(locks)
    });

    vault.post(
        "transit/keys/acme/config",
        json!({"min_decryption_version": 2}),
    );
    restart(&mut dev, shortest_leases());
    ciphertexts
        .iter()
        .for_each(|ciphertext| assert_opens(&dev, ciphertext));
}

#[test]
fn rewrap_puts_existing_data_in_the_tenants_hands() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let dev = started(&(acme.manifests() + &held_key("theirs", "acme") + &granted_key("ours", "")));
    await_code(&dev, "theirs", "ok");

    let script = "echo data | keyfold seal ours -o file; keyfold rewrap --from ours --to theirs file >&2; keyfold open -i file";
    assert_eq!(shell(&dev, script).expect_success(), "data\n");

    acme.revoke();
    await_code(&dev, "theirs", REFUSED);
    assert_contains(
        &shell(&dev, "keyfold open -i file").expect_failure(),
        "KeyStore acme",
    );
}

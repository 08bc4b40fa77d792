//! The ways into a tenant's Vault, and the stores that are refused.

use keyfold_testkit::assert_contains;
use keyfold_testkit::mirror::await_condition;
use keyfold_testkit::tenant::{Tenant, await_store, credentials, key_store};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::wrapped::protected_by;
use serde_json::json;

use super::*;

#[test]
fn an_approle_works_until_its_secret_id_is_destroyed_and_its_token_has_expired() {
    let vault = Vault::start_with_tls("127.0.0.1");
    Tenant::new(&vault, "acme");
    vault.post("sys/auth/approle", json!({"type": "approle"}));
    vault.post(
        "auth/approle/role/acme",
        json!({"token_policies": ["acme"], "token_ttl": "3s", "token_max_ttl": "3s"}),
    );
    let role_id = vault.get("auth/approle/role/acme/role-id")["data"]["role_id"].take();
    let new_secret_id =
        || vault.post("auth/approle/role/acme/secret-id", json!({}))["data"]["secret_id"].take();

    let transit = json!({"address": vault.address, "key": "acme", "credentialsSecret": "acme"});
    let manifests =
        key_store("acme", json!({"vaultTransit": transit})) + &held_key("orders", "acme");
    let with = |secret_id: &Value| {
        let authority = std::fs::read_to_string(vault.ca_file()).unwrap();
        let entries = json!({"role-id": role_id, "secret-id": secret_id, "ca.crt": authority});
        manifests.clone() + &credentials("acme", entries)
    };

    let dev = started(&manifests);
    assert_contains(
        &await_store(&dev, "acme", "Unavailable"),
        "has no Secret acme of type keyfold.dev/key-store",
    );

    // Vault would lock the role out, and refuse the right id too, if each round tried a wrong one.
    dev.apply(&with(&json!("mistyped")));
    await_store(&dev, "acme", "Refused");
    becomes(true, || {
        dev.metric(r#"keyfold_key_store_calls_total{result="refused",store="acme"}"#) > 6.0
    });

    let secret_id = new_secret_id();
    dev.apply(&with(&secret_id));
    let ciphertext = encrypted(&dev, "orders");

    vault.post(
        "auth/approle/role/acme/secret-id/destroy",
        json!({"secret_id": secret_id}),
    );
    await_code(&dev, "orders", REFUSED);

    dev.apply(&with(&new_secret_id()));
    assert_opens(&dev, &ciphertext);
    assert!(!dev.log().contains(secret_id.as_str().unwrap()));
}

#[test]
fn a_store_cannot_name_the_roots_key_under_any_address() {
    let vault = Vault::start();
    let elsewhere = Vault::start();
    let mut dev = Dev::new(KEYFOLD);
    std::fs::write(dev.path("token"), vault.new_token("1h")).unwrap();
    std::fs::write(dev.path("other-token"), elsewhere.new_token("1h")).unwrap();

    let transit =
        |address: &str, token| json!({"address": address, "key": "keyfold", "tokenFile": token});
    let store =
        |name, transit| key_store(name, json!({"vaultTransit": transit})) + &held_key(name, name);
    let second_name = keyfold_testkit::proxy::Proxy::to(vault.port);
    dev.apply(
        &[
            store("same", transit(&vault.address, "token")),
            store("alias", transit(&second_name.url, "token")),
            store("namesake", transit(&elsewhere.address, "other-token")),
        ]
        .concat(),
    );
    start(
        &mut dev,
        protected_by(&[
            &json!({"name": "vault", "vaultTransit": transit(&vault.address, "token")}),
        ]),
    );

    for name in ["same", "alias"] {
        await_store(&dev, name, "NamesRootKey");
        assert_contains(
            &await_condition(&dev, name, "Ready", "KeyStoreRefused"),
            "protects the platform's root",
        );
    }
    await_code(&dev, "namesake", "ok");
    assert_eq!(dev.records().len(), 1);
}

#[test]
fn a_key_cannot_leave_its_store_nor_use_one_that_does_not_list_its_namespace() {
    let vault = Vault::start();
    let [acme, other] = ["acme", "other"].map(|name| Tenant::new(&vault, name));
    let stores = acme.manifests() + &other.manifests().replace("default", "shop");
    let keys =
        held_key("intruder", "other") + &granted_key("inside", "keyStore: acme, origin: HSM");
    let dev = started(&(stores.clone() + &keys + &held_key("orders", "acme")));
    await_code(&dev, "orders", "ok");

    await_condition(&dev, "intruder", "Ready", "NamespaceNotListed");
    assert_contains(
        &await_condition(&dev, "inside", "Ready", "InvalidSpec"),
        "origin HSM cannot have it",
    );

    dev.apply(&(stores + &granted_key("orders", "")));
    assert_contains(
        &await_condition(&dev, "orders", "Ready", "ImmutableFieldChanged"),
        "keyStore acme",
    );
    acme.revoke();
    await_code(&dev, "orders", REFUSED);
    assert_eq!(dev.records().len(), 1);
}

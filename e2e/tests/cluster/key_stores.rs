//! Two tenants hold their own keys in a Vault beside the cluster.

use keyfold_e2e::traffic::{Traffic, assert_none_failed, now};
use keyfold_e2e::*;
use keyfold_testkit::tenant::{Tenant, credentials, key_store};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{assert_contains, becomes, granted_key};
use serde_json::{Value, json};

const REFUSED: &str = "CustomKeyStoreInvalidStateException";

fn apply(manifests: &str) {
    kubectl_with(&format!("apply -n {RELEASE_NAMESPACE} -f -"), manifests).expect_success();
}

fn store(vault: &Vault, name: &str) -> String {
    let transit = json!({"address": vault.address, "key": name, "credentialsSecret": name});
    key_store(name, json!({"namespaces": [name], "vaultTransit": transit}))
}

fn condition(store: &str) -> Value {
    get(&format!("keystore {store}"))["status"]["conditions"][0].take()
}

#[test]
fn one_tenant_stops_its_pods_and_starts_them_again_and_the_other_sees_nothing() {
    let _installed = shared_installation();
    let vault = Vault::start_with_tls(&node_address());
    let authority = std::fs::read_to_string(vault.ca_file()).unwrap();

    let keys = granted_key("leased", "keyStore: NAME")
        + &granted_key("remote", "keyStore: NAME, caching: Never");
    let [(acme, shop, stopping), (_, _, going_on)] = ["acme", "globex"].map(|name| {
        let tenant = Tenant::new(&vault, name);
        apply(&credentials(
            name,
            json!({"token": tenant.token, "ca.crt": authority}),
        ));
        apply(&store(&vault, name));

        let namespace = Namespace::new(name);
        namespace.apply_ready(&keys.replace("NAME", name));
        let traffic =
            ["first", "second"].map(|pods| Traffic::start(&namespace, pods, &["leased", "remote"]));
        (tenant, namespace, traffic)
    });
    let each_stopping = |outcome: &str| {
        for traffic in &stopping {
            traffic.await_outcome("leased", outcome);
            traffic.await_outcome("remote", outcome);
        }
    };

    let revoked_at = now();
    acme.revoke();
    each_stopping(REFUSED);
    let reports = stopping
        .iter()
        .flat_map(|traffic| ["leased", "remote"].map(|key| traffic.reports(key, revoked_at, None)));
    let last_success = reports
        .flatten()
        .filter_map(|report| report.last_success)
        .fold(revoked_at, f64::max);
    println!(
        "the last call succeeded {:.1} s after the revocation",
        last_success - revoked_at
    );
    assert!(last_success - revoked_at < 60.0);

    becomes("KeyStoreRefused", || shop.ready("kmskey/leased").0);
    assert_contains(
        &shop.ready("kmskey/leased").1,
        "KeyStore acme: the tenant's key",
    );
    becomes("Refused", || condition("acme")["reason"].take());

    let allowed_at = now();
    acme.allow();
    each_stopping("ok");
    println!(
        "every pod was seen to work {:.1} s after it was allowed",
        now() - allowed_at
    );

    // A store that is deleted stops its keys, and a restore brings it back.
    let folder = tempfile::tempdir().unwrap();
    let backup = folder.path().join("backup.json").display().to_string();
    keyfold(&["backup", "-o", &backup]).expect_success();
    keep_only_stores(&backup);
    kubectl("delete keystore acme").expect_success();
    each_stopping(REFUSED);
    assert_contains(
        &keyfold(&["restore", &backup]).expect_success(),
        "restored KeyStore acme",
    );
    each_stopping("ok");
    becomes(2, || get("keystore acme")["status"]["keys"].take());

    for traffic in &going_on {
        for key in ["leased", "remote"] {
            assert_none_failed(key, &traffic.reports(key, revoked_at, None));
        }
    }
    kubectl("delete keystore acme globex").expect_success();
}

/// Other tests run beside this one, and must not get back what they have since removed.
fn keep_only_stores(backup: &str) {
    let mut contents: Value = serde_json::from_slice(&std::fs::read(backup).unwrap()).unwrap();
    let resources = contents["resources"].as_array_mut().unwrap();
    resources.retain(|resource| {
        resource["metadata"]["name"] == "acme" && resource["kind"] == "KeyStore"
    });

    let records = contents["records"].as_array_mut().unwrap();
    records.retain(|record| keyfold_testkit::header_of(record)["content"]["namespace"] == "acme");
    std::fs::write(backup, contents.to_string()).unwrap();
}

#[test]
fn a_store_reaches_neither_the_operators_own_files_nor_its_other_secrets() {
    let _installed = shared_installation();
    create_secret("opaque", "token", b"not for tenants");

    let ways = [
        (
            json!({"credentialsSecret": "opaque"}),
            "has no Secret opaque of type keyfold.dev/key-store",
        ),
        (
            json!({"tokenFile": "/var/run/secrets/kubernetes.io/serviceaccount/token"}),
            "must be under /etc/keyfold-stores",
        ),
        (
            json!({"tokenFile": "/etc/keyfold-stores/../hostname"}),
            "must be under /etc/keyfold-stores",
        ),
    ];
    for (mut transit, refusal) in ways {
        transit["address"] = "http://127.0.0.1:9".into();
        transit["key"] = "any".into();
        apply(&key_store("nosy", json!({"vaultTransit": transit})));

        becomes("Unavailable", || condition("nosy")["reason"].take());
        assert_contains(condition("nosy")["message"].as_str().unwrap(), refusal);
        kubectl("delete keystore nosy").expect_success();
    }

    let shop = Namespace::new("storeless");
    shop.apply(&granted_key("orders", "keyStore: absent"));
    becomes("KeyStoreNotFound", || shop.ready("kmskey/orders").0);
    assert_contains(
        &shop.try_apply(&granted_key("orders", "")).expect_failure(),
        "keyStore is immutable",
    );
}

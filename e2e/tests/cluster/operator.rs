//! The installation itself.

use std::process::Command;

use keyfold_e2e::{
    DirectClient, KEY_NAMESPACE, Namespace, Pod, RELEASE_NAMESPACE, await_webhook, get,
    helm_install, kubectl, own_installation, restart_operator, shared_installation,
};
use keyfold_testkit::{assert_contains, becomes, granted_key, run};

#[test]
fn the_operator_has_only_the_rights_it_needs_and_the_notes_warn_of_softhsm() {
    let _installed = shared_installation();
    let may = |what: &str| {
        let question =
            format!("auth can-i --as system:serviceaccount:{RELEASE_NAMESPACE}:keyfold {what}");
        kubectl(&question).code == Some(0)
    };

    assert!(may(&format!("create secrets -n {KEY_NAMESPACE}")));
    assert!(may("delete kmskeys -n default"));
    assert!(may("watch pods -n default"));
    assert!(may(&format!("watch secrets -n {RELEASE_NAMESPACE}")));
    for what in [
        "get secrets -n default",
        &format!("update secrets -n {RELEASE_NAMESPACE}"),
        "list secrets -n default",
        "update keystores",
        "create namespaces",
        "create rolebindings -n default",
        "create pods -n default",
        "create serviceaccounts --subresource token -n default",
        "patch mutatingwebhookconfigurations/other",
    ] {
        assert!(!may(what), "{what}");
    }

    // Helm does not own the key namespace, so it cannot remove it.
    assert_eq!(
        get(&format!("namespace {KEY_NAMESPACE}"))["metadata"]["annotations"]
            .get("meta.helm.sh/release-name"),
        None
    );

    let notes = run(
        Command::new("helm").args(["get", "notes", "keyfold", "-n", RELEASE_NAMESPACE]),
        b"",
    )
    .expect_success();
    assert_contains(&notes, "this is no hardware root");
}

#[test]
fn certificates_renew_and_the_ca_bundle_is_put_back() {
    let _installed = own_installation();
    let shop = Namespace::new("certificates");
    shop.apply_ready(&granted_key("orders", ""));
    helm_install(&[
        "--set",
        "certificateLifetime=10s,monitoring.dashboard=true,networkPolicy.enabled=true",
    ]);
    kubectl(&format!(
        "get -n {RELEASE_NAMESPACE} configmap/keyfold-dashboard networkpolicy/keyfold"
    ))
    .expect_success();

    let expiry = || {
        let path =
            format!("/api/v1/namespaces/{RELEASE_NAMESPACE}/services/keyfold:8080/proxy/metrics");
        let metrics = kubectl(&format!("get --raw {path}")).expect_success();
        let value = metrics.lines().find_map(|line| {
            line.strip_prefix("keyfold_operator_certificate_expiry_timestamp_seconds ")
        });
        value.unwrap().parse::<i64>().unwrap()
    };
    let first = expiry();
    becomes(true, || jiff::Timestamp::now().as_second() > first + 1);
    assert!(expiry() > first);

    // A new sidecar makes a new handshake.
    shop.start(Pod::labelled("app"));
    shop.encrypt("app", "orders").expect_ok();

    let bundle = || {
        get("mutatingwebhookconfiguration keyfold")["webhooks"][0]["clientConfig"]["caBundle"]
            .take()
    };
    let registered = bundle();
    let removal = r#"[{"op":"remove","path":"/webhooks/0/clientConfig/caBundle"}]"#;
    kubectl(&format!(
        "patch mutatingwebhookconfiguration keyfold --type json -p {removal}"
    ))
    .expect_success();
    becomes(registered, bundle);
    await_webhook();

    helm_install(&[]);
}

#[test]
fn a_new_replica_opens_each_key_on_demand_and_checks_tokens_with_no_review() {
    let _installed = own_installation();
    let shop = Namespace::new("starts");
    let names = Vec::from_iter((0..40).map(|n| format!("k{n}")));
    shop.apply_ready(&String::from_iter(
        names.iter().map(|name| granted_key(name, "caching: Never")),
    ));
    shop.start(Pod::labelled("app"));
    let encrypted = shop.encrypt("app", "k39").expect_ok();

    restart_operator();
    becomes("ok", || shop.decrypt("app", &encrypted).code());
    let listed = shop
        .call("app", "GET", "/keys", &serde_json::Value::Null)
        .expect_ok();
    assert_eq!(listed["keys"].as_array().unwrap().len(), names.len());

    // The replica has never seen this token, and the API server is not asked about it.
    let token = shop.kubectl(
        "create token default --audience keyfold --bound-object-kind Pod --bound-object-name app",
    );
    let token = token.expect_success();
    let client = DirectClient::through_port_forward();
    let before = token_reviews();
    client.lease(Some(&token), "k0").unwrap();
    assert_eq!(token_reviews(), before);
}

fn token_reviews() -> Vec<String> {
    let metrics = kubectl("get --raw /metrics").expect_success();
    let is_count =
        |line: &&str| line.starts_with("apiserver_request_total") && line.contains("tokenreviews");
    metrics
        .lines()
        .filter(is_count)
        .map(str::to_owned)
        .collect()
}

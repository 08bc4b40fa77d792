//! A key in the tenant's AWS account. moto enforces no key state, grant or policy, so a proxy gives
//! the errors that AWS documents.

use keyfold_testkit::assert_contains;
use keyfold_testkit::proxy::{Mode, Proxy};
use keyfold_testkit::tenant::{await_store, key_store};
use keyfold_testkit::wrapped::protected_by;
use serde_json::json;

use super::*;
use crate::aws_kms::{Moto, ROLE_DENIED, new_key};

#[test]
fn each_call_names_the_key_and_each_way_of_revoking_stops_it() {
    let mut dev = Dev::new(KEYFOLD);
    let moto = Moto::start(&mut dev);
    let manifests = |key_arn: &str| {
        let key = json!({"keyArn": key_arn, "endpoint": moto.proxy.url, "context": {"tenant_id": "acme"}});
        key_store("acme", json!({"awsKms": key})) + &held_key("orders", "acme")
    };
    dev.apply(&manifests(&moto.key_arn));
    start(&mut dev, shortest_leases());
    let ciphertext = encrypted(&dev, "orders");

    // A disabled key, a retired grant or a changed policy, and a key that is pending deletion.
    for code in [
        "DisabledException",
        "AccessDeniedException",
        "KMSInvalidStateException",
    ] {
        moto.answer_with(code);
        await_code(&dev, "orders", REFUSED);
        dev.decrypt(&ciphertext)
            .assert_error(REFUSED, &moto.key_arn);

        moto.proxy.set(Mode::Pass);
        assert_opens(&dev, &ciphertext);
    }

    moto.answer_with("ThrottlingException");
    await_store(&dev, "acme", "Unavailable");
    dev.decrypt(&ciphertext).expect_ok();
    moto.proxy.set(Mode::Pass);

    let for_key =
        json!({"tenant_id": "acme", "keyfold-key": "default:orders", "keyfold-version": "1"});
    let for_trial = json!({"tenant_id": "acme", "keyfold-probe": "acme"});
    for body in moto.proxy.bodies() {
        let context = &serde_json::from_str::<Value>(&body).unwrap()["EncryptionContext"];
        assert!([&for_key, &for_trial].contains(&context), "{context}");
    }

    let new_arn = new_key(&dev, moto.port);
    dev.apply(&manifests(&new_arn));
    becomes(true, || dev.headers()[0].to_string().contains(&new_arn));
    keyfold_testkit::tokens::restart(&mut dev, shortest_leases());
    assert_opens(&dev, &ciphertext);
}

#[test]
fn the_end_of_a_roles_trust_stops_the_key_though_its_session_is_still_good() {
    let mut dev = Dev::new(KEYFOLD);
    let moto = Moto::start(&mut dev);
    let sts = Proxy::to(moto.port);
    dev.environment
        .push(("AWS_ENDPOINT_URL_STS", sts.url.clone().into()));

    let key = json!({
        "keyArn": moto.key_arn,
        "roleArn": "arn:aws:iam::123456789012:role/keyfold",
        "externalId": "acme-7f3a",
    });
    dev.apply(&(key_store("acme", json!({"awsKms": key})) + &held_key("orders", "acme")));
    start(&mut dev, shortest_leases());
    let ciphertext = encrypted(&dev, "orders");
    assert_contains(&sts.bodies()[0], "ExternalId=acme-7f3a");

    sts.set(Mode::Answer(403, ROLE_DENIED.to_owned()));
    await_code(&dev, "orders", REFUSED);
    sts.set(Mode::Pass);
    assert_opens(&dev, &ciphertext);
}

#[test]
fn a_store_cannot_name_the_roots_key_or_a_replica_of_it() {
    let mut dev = Dev::new(KEYFOLD);
    let moto = Moto::start(&mut dev);
    let replica = moto.key_arn.replace("us-east-1", "eu-west-1");

    let store = |name, arn: &str| key_store(name, json!({"awsKms": {"keyArn": arn}}));
    dev.apply(&(store("same", &moto.key_arn) + &store("replica", &replica)));
    start(
        &mut dev,
        protected_by(&[&json!({"name": "kms", "awsKms": {"keyArn": moto.key_arn}})]),
    );

    await_store(&dev, "same", "NamesRootKey");
    await_store(&dev, "replica", "NamesRootKey");
}

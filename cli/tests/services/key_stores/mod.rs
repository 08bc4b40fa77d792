//! Tenant-held keys, against a real Vault and moto's server.

mod aws;
mod copies;
mod moves;
mod outages;
mod revocation;
mod setup;

use keyfold_testkit::tenant::shortest_leases;
use keyfold_testkit::tokens::start;
use keyfold_testkit::{Dev, base64, becomes, granted_key, shell};
use serde_json::Value;

use crate::KEYFOLD;

const REFUSED: &str = "CustomKeyStoreInvalidStateException";
const UNAVAILABLE: &str = "KeyUnavailableException";

fn started(manifests: &str) -> Dev {
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(manifests);
    start(&mut dev, shortest_leases());
    dev
}

fn held_key(name: &str, store: &str) -> String {
    granted_key(name, &format!("keyStore: {store}"))
}

#[track_caller]
fn await_code(dev: &Dev, key: &str, code: &str) {
    becomes(code, || dev.encrypt(key, "x").code());
}

#[track_caller]
fn encrypted(dev: &Dev, key: &str) -> Value {
    await_code(dev, key, "ok");
    dev.encrypt(key, "x").expect_ok()
}

#[track_caller]
fn assert_opens(dev: &Dev, encrypted: &Value) {
    becomes("ok", || dev.decrypt(encrypted).code());
    assert_eq!(dev.decrypt(encrypted).expect_ok()["plaintext"], base64("x"));
}

fn store_metric(dev: &Dev, name: &str, store: &str) -> f64 {
    dev.metric(&format!(r#"keyfold_key_store_{name}{{store="{store}"}}"#))
}

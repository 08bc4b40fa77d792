//! A tenant who holds its own key in a real Vault.

use std::fs;

use serde_json::{Value, json};

use crate::proxy::Proxy;
use crate::vault::Vault;
use crate::{Dev, eventually};

/// With this, a store is asked every five seconds.
pub fn shortest_leases() -> Value {
    json!({"leaseTime": "30s"})
}

/// A transit key, a policy and a token, all named after the tenant.
pub struct Tenant<'v> {
    pub name: String,
    pub token: String,
    /// Stands between Keyfold and the Vault.
    pub proxy: Proxy,
    vault: &'v Vault,
}

impl<'v> Tenant<'v> {
    pub fn new(vault: &'v Vault, name: &str) -> Self {
        vault.post(&format!("transit/keys/{name}"), json!({}));
        let created = vault.post("auth/token/create", json!({"policies": [name]}));

        let tenant = Self {
            name: name.to_owned(),
            token: created["auth"]["client_token"].as_str().unwrap().to_owned(),
            proxy: Proxy::to(vault.port),
            vault,
        };
        tenant.allow();
        tenant
    }

    /// Lets the token use each key whose name begins with the tenant's.
    pub fn allow(&self) {
        self.allow_keys(&format!("{}*", self.name));
    }

    pub fn allow_keys(&self, pattern: &str) {
        let rule = |action| {
            format!(r#"path "transit/{action}/{pattern}" {{ capabilities = ["update"] }}"#)
        };
        let policy = rule("encrypt") + "\n" + &rule("decrypt");
        self.vault.post(
            &format!("sys/policies/acl/{}", self.name),
            json!({"policy": policy}),
        );
    }

    pub fn revoke(&self) {
        self.vault
            .delete(&format!("sys/policies/acl/{}", self.name));
    }

    pub fn destroy_key(&self, key: &str) {
        self.vault.post(
            &format!("transit/keys/{key}/config"),
            json!({"deletion_allowed": true}),
        );
        self.vault.delete(&format!("transit/keys/{key}"));
    }

    /// The `KeyStore` for the namespace `default`, and its Secret.
    pub fn manifests(&self) -> String {
        self.secret() + &self.store(&self.name)
    }

    pub fn secret(&self) -> String {
        credentials(&self.name, json!({"token": self.token}))
    }

    /// The `KeyStore`, naming this transit key.
    pub fn store(&self, key: &str) -> String {
        let transit =
            json!({"address": self.proxy.url, "key": key, "credentialsSecret": self.name});
        key_store(&self.name, json!({"vaultTransit": transit}))
    }
}

/// A `KeyStore`, which is for the namespace `default` unless the spec lists others.
pub fn key_store(name: &str, mut spec: Value) -> String {
    let fields = spec.as_object_mut().unwrap();
    fields.entry("namespaces").or_insert(json!(["default"]));

    let store = json!({
        "apiVersion": "kms.keyfold.dev/v1",
        "kind": "KeyStore",
        "metadata": {"name": name},
        "spec": spec,
    });
    format!("---\n{store}\n")
}

pub fn credentials(name: &str, entries: Value) -> String {
    let secret = json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "type": "keyfold.dev/key-store",
        "metadata": {"name": name},
        "stringData": entries,
    });
    format!("---\n{secret}\n")
}

/// A store's status as it was last written.
pub fn store_status(dev: &Dev, store: &str) -> Value {
    let json = fs::read(dev.path(&format!("data/stores/{store}.json"))).unwrap_or_default();
    serde_json::from_slice::<Value>(&json).unwrap_or_default()["status"].clone()
}

/// Waits until a store's condition has this reason, and returns its message.
#[track_caller]
pub fn await_store(dev: &Dev, store: &str, reason: &str) -> String {
    eventually(reason, || {
        let condition = store_status(dev, store)["conditions"][0].clone();
        match condition["message"].as_str() {
            Some(message) if condition["reason"] == reason => Ok(message.to_owned()),
            _ => Err(condition),
        }
    })
}

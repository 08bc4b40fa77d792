//! What a tenant has given the platform to get into its Vault.

use std::collections::BTreeMap;

use keyfold_core::SecretBytes;
use keyfold_core::crypto::primitives::equal_in_constant_time;

use crate::file::trimmed;
use crate::vault::access::Identity;

/// The entries of a `credentialsSecret`.
#[derive(Clone)]
pub struct Credentials(BTreeMap<String, SecretBytes>);

impl Credentials {
    pub fn new(entries: impl IntoIterator<Item = (String, SecretBytes)>) -> Self {
        Self(entries.into_iter().collect())
    }

    pub(super) fn identity(&self) -> Result<Identity, String> {
        match (
            self.entry("token"),
            self.entry("role-id"),
            self.entry("secret-id"),
        ) {
            (Some(token), None, None) => Ok(Identity::Token(token)),
            (None, Some(role_id), Some(secret_id)) => Ok(Identity::AppRole { role_id, secret_id }),
            _ => Err(
                "its credentialsSecret needs either the entry token, or role-id and secret-id"
                    .to_owned(),
            ),
        }
    }

    pub(super) fn authorities(&self) -> Option<Vec<u8>> {
        self.entry("ca.crt").map(SecretBytes::into_exposed)
    }

    /// An entry without the line ending that a file gives it. An empty one counts as none.
    fn entry(&self, name: &str) -> Option<SecretBytes> {
        let value = trimmed(self.0.get(name)?.expose());
        (!value.is_empty()).then(|| value.to_vec().into())
    }
}

impl PartialEq for Credentials {
    fn eq(&self, other: &Self) -> bool {
        let mut values = self.0.values().zip(other.0.values());
        self.0.keys().eq(other.0.keys())
            && values.all(|(own, other)| equal_in_constant_time(own.expose(), other.expose()))
    }
}

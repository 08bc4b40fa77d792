//! Keeps a store from naming a key that protects a root. Whoever held that key would hold both of
//! the things that it takes to open a tenant's version.

use keyfold_core::SecretKey;
use keyfold_protectors::{Context, Protector, ProtectorError};

use super::TenantError;
use super::link::Link;
use crate::config::Config;

/// The protectors of every root, each with its key's address.
#[derive(Default)]
pub struct RootKeys(Vec<(String, Protector)>);

impl RootKeys {
    pub fn of(config: &Config) -> Self {
        let keys = config.roots.iter().flat_map(|root| {
            // The config has been checked, which builds them too.
            let protectors = root.protectors().unwrap_or_default();
            root.key_addresses().into_iter().zip(protectors)
        });
        Self(keys.collect())
    }

    /// Whether the link leads to one of them. It is worked out once for each link.
    pub async fn include(
        &self,
        store: &str,
        link: &Link,
        context: &Context,
    ) -> Result<bool, TenantError> {
        let compare = || self.compare(store, link, context);
        link.is_root_key.get_or_try_init(compare).await.copied()
    }

    async fn compare(
        &self,
        store: &str,
        link: &Link,
        context: &Context,
    ) -> Result<bool, TenantError> {
        let address = link.key.address();
        let namesakes = self.0.iter().filter(|(root_address, protector)| {
            protector.kind() == link.key.kind() && key_name(root_address) == key_name(&address)
        });

        for (root_address, protector) in namesakes {
            // An AWS key's id is unique, and its replicas in other regions share it.
            if *root_address == address || link.key.kind() == "awsKms" {
                return Ok(true);
            }

            // One Vault may have many addresses, so only the key itself can tell.
            let sample = link.wrap(context, &SecretKey::random()).await?;
            match protector.unwrap(context, &sample).await {
                Ok(_) => return Ok(true),
                Err(ProtectorError::WrongCopy(_)) => {}
                Err(error) => {
                    let problem = format!(
                        "its key has the same name as that of the root's protector {}, and cannot \
                         be told from it while that {error}",
                        protector.name()
                    );
                    return Err(TenantError::unusable(store, &problem));
                }
            }
        }
        Ok(false)
    }
}

fn key_name(address: &str) -> Option<&str> {
    address.rsplit('/').next()
}

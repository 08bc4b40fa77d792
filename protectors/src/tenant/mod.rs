//! Keys that tenants hold. They are called as a root's protectors are, but there are many of them,
//! and whoever runs their servers is not trusted with anything of the platform's.

mod credentials;
mod settings;

use std::sync::Arc;
use std::time::Duration;

pub use self::credentials::Credentials;
pub use self::settings::{AwsKey, TenantKey, VaultKey};
use crate::aws::{AwsKms, SdkConfigs};
use crate::protector::Protector;
use crate::service::Service;
use crate::vault::Transit;
use crate::vault::access::{Access, Authorities, Http, Identity};

/// Makes the protectors of tenants' keys, which share what is costly to set up.
pub struct Connector {
    timeout: Duration,
    session_time: Duration,
    aws: Arc<SdkConfigs>,
    http: Arc<Http>,
}

impl Connector {
    /// `timeout` is for one call. A tenant's AWS role is assumed anew every `session_time`.
    pub fn new(timeout: Duration, session_time: Duration) -> Self {
        Self {
            timeout,
            session_time,
            aws: Arc::default(),
            http: Arc::default(),
        }
    }

    /// Checks the settings, and makes the protector. Nothing is read or reached before its first call.
    ///
    /// `credentials` are those of the key's `credentialsSecret`, if it names one.
    pub fn connect(
        &self,
        key: &TenantKey,
        credentials: Option<&Credentials>,
    ) -> Result<Protector, String> {
        let service: Box<dyn Service> = match key {
            TenantKey::AwsKms(key) => {
                let service = AwsKms::new(key.settings())?;
                Box::new(service.of_tenant(self.aws.clone(), self.session_time))
            }
            TenantKey::VaultTransit(key) => Box::new(self.transit(key, credentials)?),
        };

        Ok(Protector::new(
            &key.address(),
            key.kind(),
            service,
            self.timeout,
        ))
    }

    fn transit(
        &self,
        key: &VaultKey,
        credentials: Option<&Credentials>,
    ) -> Result<Transit, String> {
        let mut settings = key.settings();

        let identity = match credentials {
            Some(credentials) if key.role.is_none() && key.token_file.is_none() => {
                credentials.identity()?
            }
            _ => settings.access()?.identity,
        };
        if matches!(identity, Identity::AppRole { .. }) && key.auth_mount.is_none() {
            "approle".clone_into(&mut settings.auth_mount);
        }

        let authorities = match credentials.and_then(Credentials::authorities) {
            Some(pem) if key.ca_file.is_none() => Authorities::Pem(pem, Http::default()),
            _ => Authorities::in_file_or_system(&key.ca_file, self.http.clone()),
        };
        let access = Access {
            identity,
            authorities,
            is_tenants: true,
        };
        Transit::with_access(settings, access)
    }
}

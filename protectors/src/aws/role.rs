//! Sessions of a tenant's role that Keyfold gives up early.
//!
//! A session stays good for an hour after the role's trust policy has stopped allowing it. A tenant
//! who edits that policy expects to have revoked, so the role is assumed again and again.

use std::time::{Duration, Instant};

use aws_config::sts::AssumeRoleProvider;
use aws_credential_types::Credentials;
use aws_credential_types::provider::{self, ProvideCredentials, future};
use tokio::sync::Mutex;

#[derive(Debug)]
pub struct BriefSessions {
    role: AssumeRoleProvider,
    session_time: Duration,
    /// The session in use, and when it was asked for.
    session: Mutex<Option<(Credentials, Instant)>>,
}

impl BriefSessions {
    pub fn new(role: AssumeRoleProvider, session_time: Duration) -> Self {
        Self {
            role,
            session_time,
            session: Mutex::default(),
        }
    }

    async fn current(&self) -> provider::Result {
        let mut session = self.session.lock().await;
        if let Some((credentials, asked_at)) = session.as_ref()
            && asked_at.elapsed() < self.session_time
        {
            return Ok(credentials.clone());
        }

        let asked_at = Instant::now();
        let credentials = self.role.provide_credentials().await?;
        *session = Some((credentials.clone(), asked_at));
        Ok(credentials)
    }
}

impl ProvideCredentials for BriefSessions {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(self.current())
    }
}

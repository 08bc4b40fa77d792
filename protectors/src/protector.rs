//! What is the same for every kind of protector: the deadline, the context and the proof.

use std::time::Duration;

use keyfold_core::crypto::primitives::{equal_in_constant_time, sha256};
use keyfold_core::formats::wrapped_root::WrappedSecret;
use keyfold_core::{SecretBytes, SecretKey};

use crate::service::{Context, ProtectorError, Service, encode};

/// One outside key, by its name in the config.
pub struct Protector {
    name: String,
    kind: &'static str,
    service: Box<dyn Service>,
    timeout: Duration,
}

impl Protector {
    pub(crate) fn new(
        name: &str,
        kind: &'static str,
        service: Box<dyn Service>,
        timeout: Duration,
    ) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            service,
            timeout,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The kind of service, as the config spells it.
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// Encrypts a secret, and returns the result only once it has opened again. A token's keys are
    /// made first, if it has none.
    pub async fn wrap(
        &self,
        context: &Context,
        secret: &SecretKey,
    ) -> Result<WrappedSecret, ProtectorError> {
        // Making an RSA key can take a minute, so this has a deadline of its own.
        if !self.in_time(self.service.has_keys()).await? {
            self.service.make_keys().await?;
        }

        // Some services take no associated data, so the context's digest goes inside for all.
        let plaintext =
            SecretBytes::from([&secret.expose()[..], &sha256(&encode(context))].concat());
        let wrapped = WrappedSecret {
            service: self.kind.to_owned(),
            ..self
                .in_time(self.service.encrypt(context, &plaintext))
                .await?
        };

        let opened = self.unwrap(context, &wrapped).await?;
        if !equal_in_constant_time(opened.expose(), secret.expose()) {
            return Err(ProtectorError::WrongCopy(
                "it decrypts to something else".to_owned(),
            ));
        }
        Ok(wrapped)
    }

    pub async fn unwrap(
        &self,
        context: &Context,
        wrapped: &WrappedSecret,
    ) -> Result<SecretKey, ProtectorError> {
        let wrong_copy = |problem: &str| ProtectorError::WrongCopy(problem.to_owned());

        // One plugin crashes on an empty ciphertext.
        if wrapped.ciphertext.is_empty() {
            return Err(wrong_copy("the copy is empty"));
        }

        let plaintext = self.in_time(self.service.decrypt(context, wrapped)).await?;
        let secret = plaintext.expose().strip_suffix(&sha256(&encode(context)));
        secret
            .and_then(SecretKey::from_slice)
            .ok_or_else(|| wrong_copy("the copy was made for something else"))
    }

    /// Whether the key has been rotated since this was wrapped. Its owner may retire the old version.
    pub async fn is_outdated(
        &self,
        context: &Context,
        wrapped: &WrappedSecret,
    ) -> Result<bool, ProtectorError> {
        let current = self.current_key_id(context).await?;
        Ok(current.is_some_and(|current| current != wrapped.key_id))
    }

    /// The `key_id` that a secret would get now, if old versions of the key can be retired.
    pub async fn current_key_id(
        &self,
        context: &Context,
    ) -> Result<Option<String>, ProtectorError> {
        self.in_time(self.service.current_key_id(context)).await
    }

    /// Wraps and opens a throwaway secret, and changes nothing. Returns false if that has to wait
    /// until the token's keys have been made.
    pub async fn try_out(&self, context: &Context) -> Result<bool, ProtectorError> {
        if !self.in_time(self.service.has_keys()).await? {
            return Ok(false);
        }

        self.wrap(context, &SecretKey::random()).await?;
        Ok(true)
    }

    /// A weakness of this setup, for `keyfold doctor`.
    pub async fn warning(&self) -> Option<&'static str> {
        tokio::time::timeout(self.timeout, self.service.warning())
            .await
            .ok()?
    }

    async fn in_time<T>(
        &self,
        call: impl Future<Output = Result<T, ProtectorError>>,
    ) -> Result<T, ProtectorError> {
        let too_slow =
            |_| ProtectorError::Unavailable(format!("no answer within {:?}", self.timeout));
        tokio::time::timeout(self.timeout, call)
            .await
            .map_err(too_slow)?
    }
}

//! Domain keys: making them under a root, and sealing records with them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::object::ObjectHandle;
use keyfold_core::SecretBytes;
use keyfold_core::primitives::{NONCE_BYTES, TAG_BYTES, random_array};
use keyfold_core::record::{Domain, RootRef};
use parking_lot::Mutex;

use crate::connection::Call;
use crate::error::HsmError;
use crate::key_wrap::Temporary;
use crate::root::Root;
use crate::templates::{self, Role};

const HANDLE_LIFETIME: Duration = Duration::from_secs(540);
/// Live objects slow a token's searches and fill its memory.
const MAX_HANDLES: usize = 256;

pub struct WrappedDomain {
    pub root: RootRef,
    pub wrapping_key: Vec<u8>,
    pub sealing_key: Vec<u8>,
}

/// Unwrapped sealing keys. A handle is destroyed only when no call shares it.
#[derive(Default)]
pub struct SealingKeys(Mutex<HashMap<Domain, (Instant, Arc<ObjectHandle>)>>);

impl Call<'_> {
    pub fn new_domain(&self, root_label: &str) -> Result<WrappedDomain, HsmError> {
        let root = self.root(root_label)?;
        Ok(WrappedDomain {
            wrapping_key: self.new_wrapped_key(&root, Role::Wrapping)?,
            sealing_key: self.new_wrapped_key(&root, Role::Sealing)?,
            root: root.identity,
        })
    }

    /// Returns the IV that the module used, then the ciphertext and tag. The result is proved to open.
    pub fn seal(&self, domain: &Domain, header: &[u8], material: &SecretBytes) -> Result<Vec<u8>, HsmError> {
        let key = self.sealing_key(domain)?;
        self.proven_seal(*key, header, material.expose())
    }

    pub fn open(&self, domain: &Domain, header: &[u8], seal: &[u8]) -> Result<SecretBytes, HsmError> {
        let key = self.sealing_key(domain)?;
        blame_input(|| self.decrypt(*key, header, seal), || self.proven_seal(*key, b"self-test", &[0; 32]))
    }

    /// Destroys the handles that are too old or too many.
    pub fn sweep(&self) {
        let mut handles = self.connection.sealing_keys.0.lock();
        let mut ages: Vec<Instant> = handles.values().map(|(unwrapped_at, _)| *unwrapped_at).collect();
        ages.sort_unstable();
        let crowded_until = ages.len().checked_sub(MAX_HANDLES).map(|excess| ages[excess + MAX_HANDLES / 4]);
        let stale: Vec<_> = handles
            .extract_if(|_, (unwrapped_at, handle)| {
                Arc::strong_count(handle) == 1
                    && (unwrapped_at.elapsed() >= HANDLE_LIFETIME || Some(*unwrapped_at) <= crowded_until)
            })
            .collect();
        drop(handles);
        for (_, (_, handle)) in stale {
            drop(Temporary::own(self.session, *handle));
        }
    }

    fn new_wrapped_key(&self, root: &Root, role: Role) -> Result<Vec<u8>, HsmError> {
        let key = Temporary::generate(self.session, role)?;
        let wrapped = self.session.wrap_key(&self.connection.key_wrap.mechanism(), root.handle, key.handle)?;
        // A wrap is proved by unwrapping it, before anything depends on it.
        drop(Temporary::own(self.session, self.unwrap(root, &wrapped, role)?));
        Ok(wrapped)
    }

    fn unwrap(&self, root: &Root, wrapped: &[u8], role: Role) -> Result<ObjectHandle, HsmError> {
        let mechanism = self.connection.key_wrap.mechanism();
        Ok(self.session.unwrap_key(&mechanism, root.handle, wrapped, &templates::unwrapped(role))?)
    }

    fn sealing_key(&self, domain: &Domain) -> Result<Arc<ObjectHandle>, HsmError> {
        let handles = &self.connection.sealing_keys.0;
        if let Some((_, handle)) = handles.lock().get(domain) {
            return Ok(handle.clone());
        }
        self.sweep();
        let root = self.root_of(&domain.root)?;
        let unwrapped = blame_input(
            || self.unwrap(&root, &domain.sealing_key, Role::Sealing),
            || self.new_wrapped_key(&root, Role::Sealing),
        )?;
        let kept = handles.lock().entry(domain.clone()).or_insert((Instant::now(), Arc::new(unwrapped))).1.clone();
        if *kept != unwrapped {
            drop(Temporary::own(self.session, unwrapped));
        }
        Ok(kept)
    }

    fn proven_seal(&self, key: ObjectHandle, header: &[u8], material: &[u8]) -> Result<Vec<u8>, HsmError> {
        // Some modules choose the IV themselves, and write it over ours.
        let mut iv = random_array::<NONCE_BYTES>();
        let sealed = self.session.encrypt(&gcm(&mut iv, header)?, key, material)?;
        let seal = [&iv[..], &sealed].concat();
        if self.decrypt(key, header, &seal)?.expose() == material {
            Ok(seal)
        } else {
            Err(HsmError::Misconfigured("the HSM's AES-GCM does not decrypt what it encrypts".to_owned()))
        }
    }

    fn decrypt(&self, key: ObjectHandle, header: &[u8], seal: &[u8]) -> Result<SecretBytes, HsmError> {
        let (&(mut iv), sealed) =
            seal.split_first_chunk().filter(|(_, sealed)| sealed.len() >= TAG_BYTES).ok_or(HsmError::NotAuthentic)?;
        Ok(self.session.decrypt(&gcm(&mut iv, header)?, key, sealed)?.into())
    }
}

fn gcm<'a>(iv: &'a mut [u8; NONCE_BYTES], aad: &'a [u8]) -> Result<Mechanism<'a>, HsmError> {
    Ok(Mechanism::AesGcm(GcmParams::new(iv, aad, (8 * TAG_BYTES as u64).into())?))
}

/// Modules use the same codes for bad input and a lost device. The input is at fault only if it fails again right
/// after a self-test with the same key has passed.
fn blame_input<T, U>(
    attempt: impl Fn() -> Result<T, HsmError>,
    self_test: impl FnOnce() -> Result<U, HsmError>,
) -> Result<T, HsmError> {
    attempt().or_else(|_| {
        self_test()?;
        attempt().map_err(|_| HsmError::NotAuthentic)
    })
}

//! A loaded PKCS#11 library. Its state belongs to the process, so each path is loaded once.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::slot::Slot;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::config::TokenSelector;
use crate::error::HsmError;

/// A restart voids the sessions of every token on the module, so one dead token must not cause many.
const RESTART_SPACING: Duration = Duration::from_secs(2);
const RESTART_PATIENCE: Duration = Duration::from_millis(200);

static LOADED: Mutex<BTreeMap<PathBuf, Arc<Module>>> = Mutex::new(BTreeMap::new());

pub struct Module {
    pub pkcs11: Pkcs11,
    /// Calls share it. `C_Finalize` during a call is undefined, so a restart takes it alone.
    last_restart: RwLock<Option<Instant>>,
    generation: AtomicU64,
}

impl Module {
    pub fn load(path: &Path) -> Result<Arc<Self>, HsmError> {
        let mut loaded = LOADED.lock();
        if let Some(module) = loaded.get(path) {
            return Ok(module.clone());
        }
        let pkcs11 = Pkcs11::new(path).map_err(|error| {
            let cause = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
            HsmError::Misconfigured(format!("cannot load the PKCS#11 module {}: {cause}", path.display()))
        })?;
        let module = Arc::new(Self { pkcs11, last_restart: RwLock::new(None), generation: AtomicU64::new(0) });
        loaded.insert(path.to_owned(), module.clone());
        Ok(module)
    }

    /// Hold the guard across every call into the library.
    pub fn enter(&self) -> RwLockReadGuard<'_, Option<Instant>> {
        self.last_restart.read_recursive()
    }

    /// Sessions and handles from an earlier generation are void, and their numbers may have been given out again.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn initialize(&self) -> Result<(), HsmError> {
        // Modules need not make C_Initialize itself safe to race.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = ONE_AT_A_TIME.lock();
        match self.pkcs11.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Finalizes the library, unless a call is stuck in it. The next connection initializes it again.
    pub fn restart(&self) {
        let Some(mut last) = self.last_restart.try_write_for(RESTART_PATIENCE) else { return };
        if last.is_none_or(|last| last.elapsed() >= RESTART_SPACING) {
            *last = Some(Instant::now());
            self.generation.fetch_add(1, Ordering::AcqRel);
            // A module that has lost its device may fail this too, and there is nothing else to try.
            let _ = self.pkcs11.clone().finalize();
        }
    }

    pub fn find_token(&self, selector: &TokenSelector) -> Result<Option<Slot>, HsmError> {
        let mut found = None;
        for slot in self.pkcs11.get_slots_with_token()? {
            // Another token's trouble must not hide ours.
            let Ok(info) = self.pkcs11.get_token_info(slot) else { continue };
            let matches = match selector {
                TokenSelector::Label(label) => info.label() == label,
                TokenSelector::Serial(serial) => info.serial_number() == serial,
            };
            if matches && found.replace(slot).is_some() {
                return Err(HsmError::Misconfigured(format!("several tokens have {selector}; name one by its serial")));
            }
        }
        Ok(found)
    }
}

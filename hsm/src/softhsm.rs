//! The SoftHSM2 token that Keyfold makes for itself when no HSM is named. It is files on a disk: no hardware root.

use std::path::{Path, PathBuf};
use std::{env, fs};

use cryptoki::session::UserType;
use cryptoki::types::AuthPin;
use keyfold_core::SecretBytes;

use crate::config::{HsmConfig, PinSource, TokenSelector};
use crate::error::HsmError;
use crate::module::Module;

pub const TOKEN_LABEL: &str = "keyfold";
const MODULE_VARIABLE: &str = "KEYFOLD_SOFTHSM_MODULE";
const MODULE_FOLDERS: [&str; 6] = [
    "/usr/lib/softhsm",
    "/usr/lib64/pkcs11",
    "/usr/lib/pkcs11",
    "/usr/local/lib/softhsm",
    "/opt/homebrew/lib/softhsm",
    "/home/linuxbrew/.linuxbrew/lib/softhsm",
];

pub struct SoftHsm {
    module: PathBuf,
    tokens: PathBuf,
}

impl SoftHsm {
    /// Points this process's SoftHSM2 at `folder`. Call it before starting threads: it sets `SOFTHSM2_CONF`.
    pub fn install(folder: &Path) -> Result<Self, HsmError> {
        let module = find_module()?;
        let unusable = |problem: &dyn std::fmt::Display| {
            HsmError::Misconfigured(format!("cannot keep a SoftHSM2 token in {}: {problem}", folder.display()))
        };
        let folder = std::path::absolute(folder).map_err(|error| unusable(&error))?;
        let tokens = folder.join("tokens");
        // SoftHSM2's config has no quoting.
        let Some(tokens_text) = tokens.to_str().filter(|text| !text.contains(['#', '=', '\n', '\r'])) else {
            return Err(unusable(&"the path must be UTF-8, without #, = or a line break"));
        };
        let settings = format!("directories.tokendir = {tokens_text}\nobjectstore.backend = file\nlog.level = ERROR\n");
        let config = folder.join("softhsm2.conf");
        fs::create_dir_all(&tokens).map_err(|error| unusable(&error))?;
        if !fs::read_to_string(&config).is_ok_and(|present| present == settings) {
            fs::write(&config, settings).map_err(|error| unusable(&error))?;
        }
        // SAFETY: the module takes its config from this variable alone, and no other thread runs yet to read the
        // environment.
        #[allow(unsafe_code)]
        unsafe {
            env::set_var("SOFTHSM2_CONF", config);
        }
        Ok(Self { module, tokens })
    }

    /// A new PIN would not open a token that is already there.
    pub fn has_token(&self) -> bool {
        fs::read_dir(&self.tokens).is_ok_and(|mut entries| entries.next().is_some())
    }

    pub fn new_pin() -> SecretBytes {
        hex::encode(SecretBytes::random(24).expose()).into_bytes().into()
    }

    /// Makes the token, or finishes making it. A finished token is left alone.
    pub fn ensure_token(&self, label: &str, pin: &SecretBytes) -> Result<(), HsmError> {
        let module = Module::load(&self.module)?;
        let _inside = module.enter();
        module.initialize()?;
        let pkcs11 = &module.pkcs11;
        let pin = str::from_utf8(pin.expose())
            .map(AuthPin::from)
            .map_err(|_| HsmError::Misconfigured("the SoftHSM2 PIN is not text".to_owned()))?;
        let selector = TokenSelector::Label(label.to_owned());
        let no_slot = || HsmError::Unavailable("SoftHSM2 offers no slot for the token".to_owned());
        if module.find_token(&selector)?.is_none() {
            let is_blank = |&slot: &_| pkcs11.get_token_info(slot).is_ok_and(|token| !token.token_initialized());
            pkcs11.init_token(pkcs11.get_all_slots()?.into_iter().find(is_blank).ok_or_else(no_slot)?, &pin, label)?;
        }
        let slot = module.find_token(&selector)?.ok_or_else(no_slot)?;
        if !pkcs11.get_token_info(slot)?.user_pin_initialized() {
            let session = pkcs11.open_rw_session(slot)?;
            session.login(UserType::So, Some(&pin))?;
            session.init_pin(&pin)?;
        }
        Ok(())
    }

    /// SoftHSM2 never syncs its files. A root lost in a power cut would take every record with it.
    pub fn flush(&self) -> std::io::Result<()> {
        fn sync_tree(path: &Path) -> std::io::Result<()> {
            if path.is_dir() {
                fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
            }
            fs::File::open(path)?.sync_all()
        }
        sync_tree(&self.tokens)?;
        self.tokens.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
    }

    pub fn config(&self, label: &str, pin: PinSource) -> HsmConfig {
        HsmConfig::new(self.module.clone(), TokenSelector::Label(label.to_owned()), pin)
    }
}

pub fn find_module() -> Result<PathBuf, HsmError> {
    let candidates = match env::var_os(MODULE_VARIABLE) {
        Some(path) => vec![PathBuf::from(path)],
        None => MODULE_FOLDERS.iter().map(|folder| Path::new(folder).join("libsofthsm2.so")).collect(),
    };
    candidates.into_iter().find(|path| path.is_file()).ok_or_else(|| {
        HsmError::Misconfigured(format!(
            "SoftHSM2 is not installed. Run `sudo apt-get install softhsm2` (Debian, Ubuntu), `sudo dnf install \
             softhsm` (Fedora) or `brew install softhsm`, or set {MODULE_VARIABLE} to the path of libsofthsm2.so"
        ))
    })
}

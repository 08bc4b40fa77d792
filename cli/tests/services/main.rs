//! Tests that need a server: p11-kit, Vault and SeaweedFS from conda-forge, and the other protectors' beside
//! them. `make services` installs those and runs these.

mod aws_kms;
mod devices;
mod key_stores;
mod mirror;
mod p11_kit;
mod plugin;
mod protector;
mod transit;
mod vault;

const KEYFOLD: &str = env!("CARGO_BIN_EXE_keyfold");

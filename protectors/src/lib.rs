//! Protectors: keys outside Keyfold that encrypt a short secret for it, such as a wrapped root.
//!
//! Start at [`Protector`], which is made from a [`ProtectorConfig`]. Each kind of service has a
//! module, whose main job is to sort that service's failures into a [`ProtectorError`]. [`tenant`]
//! makes protectors of the keys that tenants hold.

mod aws;
mod config;
mod file;
mod pkcs11;
mod plugin;
mod protector;
mod service;
pub mod tenant;
mod vault;

pub use self::config::ProtectorConfig;
pub use self::protector::Protector;
pub use self::service::{Context, ProtectorError};

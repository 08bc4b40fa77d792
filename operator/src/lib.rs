//! The operator: controllers that make key versions, and the key service that leases them.
//!
//! Both read a [`catalog::Catalog`], write through a [`store::Store`], and seal and open records
//! with [`roots::Roots`]. [`cluster`] backs the catalog and the store with the API server, and
//! [`folder`] backs them with files, for `keyfold dev`.
//!
//! Start at [`engine::Engine`], which puts these parts together. Then read [`controllers`] or
//! [`service`].

pub mod backup;
pub mod catalog;
pub mod clock;
pub mod cluster;
pub mod config;
pub mod controllers;
mod deprecated;
pub mod engine;
pub mod files;
pub mod folder;
mod imports;
mod inventory;
pub mod key_stores;
mod merge_patch;
pub mod metrics;
pub mod mirror;
pub mod offline;
pub mod policy_document;
mod read_only;
pub mod records;
pub mod recovery;
pub mod resources;
pub mod roots;
pub mod service;
mod step_error;
pub mod store;
pub mod survival;
mod verifier;
pub mod yaml;

#[allow(deprecated)]
#[doc(hidden)]
pub use self::deprecated::vault;

//! What Keyfold's words mean: ids, names, contexts, kinds of key, and a key's metadata and
//! versions.

pub mod aws_names;
pub mod context;
pub mod ids;
pub mod keyword;
pub mod metadata;
pub mod names;
pub mod specs;
pub mod transit;
pub mod version;

//! Keyfold on a real cluster, through `helm install` and real pods.

mod access;
mod applications;
mod archive;
mod availability;
mod injection;
mod key_stores;
mod kms_plugin;
mod lifecycle;
mod manual;
mod neighbours;
mod operator;
mod recovery;
mod resources;
mod secrecy;
mod story;

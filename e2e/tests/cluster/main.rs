//! Keyfold on a real cluster, through `helm install` and real pods.

mod archive;
mod injection;
mod operator;
mod resources;
mod secrecy;
mod story;

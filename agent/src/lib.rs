//! The sidecar: a socket server over a cache of leases. It knows neither Kubernetes nor PKCS#11.

mod agent;
mod check;
mod grpc;
mod http;
mod leases;
mod metrics;
mod operator;
mod socket;
mod streams;
mod usage;

pub use agent::{Agent, AgentOptions};
pub use operator::OperatorLink;
pub use socket::Socket;
pub use streams::SpoolOptions;

//! The sidecar: it serves a pod's applications on a Unix socket, from a cache of leased keys. It
//! knows neither Kubernetes' API nor PKCS#11.
//!
//! Start at [`Agent`], which runs the operations, and [`Socket`], which serves them. A request
//! passes through the modules in this order:
//!
//! 1. `server` accepts the connection, and `transport` reads from it.
//! 2. One of the `frontends` turns HTTP, gRPC, AWS KMS, Vault's transit or Kubernetes KMS into a
//!    typed request.
//! 3. `operations` runs the request, and audits it once.
//! 4. `leases` holds the caller's rights and subkeys.
//! 5. `operator` fetches a lease that is missing, and runs whatever a lease cannot.

mod deprecated;
mod frontends;
mod leases;
mod metrics;
mod operations;
mod operator;
mod server;
mod transport;

#[allow(deprecated)]
#[doc(hidden)]
pub use self::deprecated::*;
pub use self::frontends::aws::{AwsListener, parse_only as parse_aws_request};
pub use self::frontends::http::batch::parse as parse_batch;
pub use self::frontends::http::parse_only as parse_http_request;
pub use self::frontends::parse_fast_path_request;
pub use self::frontends::vault::{VaultListener, parse_only as parse_vault_request};
pub use self::operations::streams::SpoolOptions;
pub use self::operations::{Agent, AgentOptions};
pub use self::operator::{Credential, OperatorLink};
pub use self::server::serve_connection;
pub use self::transport::socket::Socket;

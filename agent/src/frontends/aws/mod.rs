//! The AWS KMS JSON protocol, on loopback. The caller is the pod, so signatures are neither checked
//! nor logged.

mod cryptography;
mod descriptions;
mod grants;
mod input;
mod management;
mod names;
mod paging;

use std::net::SocketAddr;
use std::sync::Arc;

use http::{Method, Request, Response, StatusCode};
use keyfold_core::error::quoted;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_runtime::clients::Client;
use keyfold_runtime::drain::Drain;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use self::cryptography::Cryptography;
use self::management::Management;
use crate::operations::{Agent, Call};
use crate::transport::bodies::{Body, json_line, read_body};
use crate::transport::fast_path::{self, Protocol, Reply};
use crate::transport::loopback::{self, is_loopback};
use crate::transport::request_body::{RequestBody, serve_with_hyper};

const TARGET: &str = "x-amz-target";
/// Enough for a policy of the longest size, with every quotation mark escaped.
const MAX_BODY_BYTES: usize = 128 * 1024;
const BY_BACKUP: &str =
    "Keyfold has no multi-Region keys; restore a backup into an adopt-only cluster instead";
const BY_ORIGIN: &str =
    "Keyfold has no custom key stores in this protocol; give the KmsKey origin: HSM, or a keyStore";
/// The operations that Keyfold does not have, each with what to do instead.
const REFUSED: [(&str, &str); 8] = [
    ("ReplicateKey", BY_BACKUP),
    ("UpdatePrimaryRegion", BY_BACKUP),
    ("ConnectCustomKeyStore", BY_ORIGIN),
    ("CreateCustomKeyStore", BY_ORIGIN),
    ("DeleteCustomKeyStore", BY_ORIGIN),
    ("DescribeCustomKeyStores", BY_ORIGIN),
    ("DisconnectCustomKeyStore", BY_ORIGIN),
    ("UpdateCustomKeyStore", BY_ORIGIN),
];

/// Defines an enum of operations, named as `X-Amz-Target` names them.
macro_rules! targets {
    ($(#[$doc:meta])* $group:ident: $($name:ident),*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum $group {
            $($name,)*
        }

        impl $group {
            /// The operation with this name, and the name as a static string for audit lines.
            pub fn named(name: &str) -> Option<(Self, &'static str)> {
                match name {
                    $(stringify!($name) => Some((Self::$name, stringify!($name))),)*
                    _ => None,
                }
            }
        }
    };
}
use targets;

/// A loopback port that serves the AWS KMS protocol.
pub struct AwsListener(TcpListener);

impl AwsListener {
    /// Listens on `address`, which must be a loopback address.
    pub async fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        loopback::bind(address, "the AWS protocol checks no signature")
            .await
            .map(Self)
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Serves the protocol, and accepts connections until the drain begins.
    pub async fn serve(self, agent: Arc<Agent>, drain: Drain) {
        while let Some((connection, _)) = drain.accept(|| self.0.accept()).await {
            let serve = |client| serve_connection(agent.clone(), drain.clone(), client, connection);
            drain.spawn(agent.clients.admit(serve));
            agent.clients.make_way().await;
        }
    }
}

async fn serve_connection(agent: Arc<Agent>, drain: Drain, client: Client, connection: TcpStream) {
    let _ = connection.set_nodelay(true);

    let halves = connection.into_split();
    let Some(connection) = fast_path::serve::<Aws, _, _>(&agent, &drain, &client, halves).await
    else {
        return;
    };

    let handler = move |request| handle(agent.clone(), request);
    serve_with_hyper(&drain, client, connection, handler).await;
}

/// The AWS KMS protocol, as the fast path serves it.
pub struct Aws;

impl Protocol for Aws {
    const CONTENT_TYPE: &str = "application/x-amz-json-1.1";
    const ID_HEADER: &str = "x-amzn-requestid";
    /// The operation, and its name for the audit line.
    type Job = (Target, &'static str);

    fn recognize(path: &str, headers: &[httparse::Header<'_>]) -> Option<Self::Job> {
        let (target, name) = target(str::from_utf8(find_header(headers, TARGET)?).ok()?);

        // A request that will be refused is left to hyper, where `handle` explains why.
        if path != "/" || !is_loopback(find_header(headers, "host")?) {
            return None;
        }
        Some((target.ok()?, name))
    }

    async fn reply(agent: &Agent, (target, name): Self::Job, body: &[u8]) -> Reply {
        reply(agent, Call::begin(name), target, body).await
    }
}

fn find_header<'a>(headers: &[httparse::Header<'a>], name: &str) -> Option<&'a [u8]> {
    let header = headers
        .iter()
        .find(|header| header.name.eq_ignore_ascii_case(name))?;
    Some(header.value)
}

/// The operation that `X-Amz-Target` names.
pub enum Target {
    Cryptography(Cryptography),
    Management(Management),
}

/// Reads `X-Amz-Target`. The second value is the name to audit the call under, even if it is
/// refused.
fn target(header: &str) -> (Result<Target, KmsError>, &'static str) {
    let name = header.strip_prefix("TrentService.").unwrap_or_default();

    if let Some((operation, name)) = Cryptography::named(name) {
        (Ok(Target::Cryptography(operation)), name)
    } else if let Some((operation, name)) = Management::named(name) {
        (Ok(Target::Management(operation)), name)
    } else if let Some((name, remedy)) = REFUSED.iter().find(|(refused, _)| *refused == name) {
        (Err(ErrorCode::UnsupportedOperation.because(*remedy)), name)
    } else {
        let problem = format!(
            "POST with X-Amz-Target: TrentService.OPERATION; {} is none of KMS's",
            quoted(header)
        );
        (Err(ErrorCode::UnknownOperation.because(problem)), "Unknown")
    }
}

/// Answers one request that hyper has read.
async fn handle(agent: Arc<Agent>, request: Request<RequestBody>) -> Response<Body> {
    let header = request
        .headers()
        .get(TARGET)
        .filter(|_| request.method() == Method::POST);
    let header = header.and_then(|value| value.to_str().ok());
    let (target, name) = target(header.unwrap_or_default());

    let target = loopback::check_host(&request).and(target);

    let call = Call::begin(name);
    let body = read_body(request.into_body(), MAX_BODY_BYTES).await;
    let accepted = target
        .and_then(|target| Ok((target, body?)))
        .or_else(|error| agent.refuse(call, error));

    let reply = match accepted {
        Ok((target, json)) => reply(&agent, call, target, &json).await,
        Err(error) => failure(call, error),
    };
    reply.into_response::<Aws>()
}

async fn reply(agent: &Agent, call: Call, target: Target, json: &[u8]) -> Reply {
    let answer = match target {
        Target::Cryptography(operation) => operation.serve(agent, call, json).await,
        Target::Management(operation) => Box::pin(operation.serve(agent, call, json))
            .await
            .map(|value| json_line(&value)),
    };

    match answer {
        Ok(json) => Reply::ok(call.id, json),
        Err(error) => failure(call, error),
    }
}

fn failure(call: Call, error: KmsError) -> Reply {
    let is_server_fault = error.code.is_transient() && error.code != ErrorCode::Throttling;
    let status = if is_server_fault {
        StatusCode::INTERNAL_SERVER_ERROR
    } else {
        StatusCode::BAD_REQUEST
    };

    let body = json!({"__type": error.code.name(), "message": error.message});
    Reply {
        status,
        ..Reply::ok(call.id, json_line(&body))
    }
}

fn invalid(problem: impl Into<String>) -> KmsError {
    ErrorCode::Validation.because(problem)
}

fn required<T>(field: &str, value: Option<T>) -> Result<T, KmsError> {
    value.ok_or_else(|| invalid(format!("{field} is required")))
}

/// Reads a request as the AWS front end would, and runs nothing. `header` is its `X-Amz-Target`.
/// For fuzzing.
pub fn parse_only(header: &str, body: &[u8]) -> Result<(), KmsError> {
    match target(header).0? {
        Target::Cryptography(operation) => operation.parse(body).map(drop),
        Target::Management(operation) => operation.parse(body).map(drop),
    }
}

//! The AWS KMS JSON protocol, on loopback. The caller is the pod, so signatures are neither checked nor logged.

mod cryptography;
mod descriptions;
mod grants;
mod management;
mod names;
mod paging;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, ensure};
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderName, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use keyfold_core::error::quoted;
use keyfold_core::{ErrorCode, KmsError};
use keyfold_runtime::drain::Drain;
use serde_json::json;
use tokio::net::TcpListener;

use self::cryptography::Cryptography;
use self::management::Management;
use crate::agent::{Agent, Call};
use crate::http::bodies::{Body, header_value, json_line, read_body, whole};

const CONTENT_TYPE: &str = "application/x-amz-json-1.1";
const TARGET: HeaderName = HeaderName::from_static("x-amz-target");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-amzn-requestid");
/// A policy of the longest size, with every quotation mark escaped.
const MAX_BODY_BYTES: usize = 128 * 1024;
const BY_BACKUP: &str = "Keyfold has no multi-Region keys; restore a backup into an adopt-only cluster instead";
const BY_ORIGIN: &str = "Keyfold has no custom key stores; name the HSM in the chart, and give the KmsKey origin: HSM";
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

/// An enum of operations, named as `X-Amz-Target` names them.
macro_rules! targets {
    ($group:ident: $($name:ident),*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum $group {
            $($name,)*
        }

        impl $group {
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

pub struct AwsListener(TcpListener);

impl AwsListener {
    pub async fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        ensure!(
            address.ip().is_loopback(),
            "the AWS protocol checks no signature, so it listens on loopback only, not on {address}"
        );
        Ok(Self(TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?))
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Accepts until the drain begins.
    pub async fn serve(self, agent: Arc<Agent>, drain: Drain) {
        while let Some((connection, _)) = drain.accept(|| self.0.accept()).await {
            let (agent, _) = (agent.clone(), connection.set_nodelay(true));
            drain.serve(connection, move |request| handle(agent.clone(), request));
        }
    }
}

/// A web page, or a mesh's proxy, that reaches this port under another name gets nothing.
fn is_for_loopback(request: &Request<Incoming>) -> bool {
    let is_loopback = |authority: &Authority| {
        let host = authority.host();
        host == "127.0.0.1"
            || host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    match request.headers().get(HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).is_ok_and(|authority| is_loopback(&authority)),
        None => request.uri().authority().is_some_and(is_loopback),
    }
}

enum Target {
    Cryptography(Cryptography),
    Management(Management),
}

fn target(header: &str) -> (Result<Target, KmsError>, &'static str) {
    let name = header.strip_prefix("TrentService.").unwrap_or_default();
    if let Some((operation, name)) = Cryptography::named(name) {
        (Ok(Target::Cryptography(operation)), name)
    } else if let Some((operation, name)) = Management::named(name) {
        (Ok(Target::Management(operation)), name)
    } else if let Some((name, remedy)) = REFUSED.iter().find(|(refused, _)| *refused == name) {
        (Err(ErrorCode::UnsupportedOperation.because(*remedy)), name)
    } else {
        let problem = format!("POST with X-Amz-Target: TrentService.OPERATION; {} is none of KMS's", quoted(header));
        (Err(ErrorCode::UnknownOperation.because(problem)), "Unknown")
    }
}

async fn handle(agent: Arc<Agent>, request: Request<Incoming>) -> Response<Body> {
    let header = request.headers().get(TARGET).filter(|_| request.method() == Method::POST);
    let (mut target, name) = target(header.and_then(|value| value.to_str().ok()).unwrap_or_default());
    if !is_for_loopback(&request) {
        target = Err(ErrorCode::AccessDenied.because("the Host must be localhost or a loopback address"));
    }
    let (call, body) = (Call::begin(name), read_body(request.into_body(), MAX_BODY_BYTES).await);
    let answer = match target.and_then(|target| Ok((target, body?))) {
        Ok((Target::Cryptography(operation), json)) => operation.serve(&agent, call, &json).await,
        Ok((Target::Management(operation), json)) => {
            Box::pin(operation.serve(&agent, call, &json)).await.map(|value| json_line(&value))
        }
        Err(error) => agent.refuse(call, error),
    };
    let mut response = answer.map_or_else(failure, |json| whole(json, CONTENT_TYPE));
    response.headers_mut().insert(REQUEST_ID, header_value(call.id));
    response
}

fn failure(error: KmsError) -> Response<Body> {
    let mut response = whole(json_line(&json!({"__type": error.code.name(), "message": error.message})), CONTENT_TYPE);
    let is_ours = error.code.is_transient() && error.code != ErrorCode::Throttling;
    *response.status_mut() = if is_ours { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::BAD_REQUEST };
    response
}

fn invalid(problem: impl Into<String>) -> KmsError {
    ErrorCode::Validation.because(problem)
}

fn required<T>(field: &str, value: Option<T>) -> Result<T, KmsError> {
    value.ok_or_else(|| invalid(format!("{field} is required")))
}

/// Reads a request as [`handle`] would, and runs nothing. For fuzzing.
pub fn parse_only(header: &str, body: &[u8]) -> Result<(), KmsError> {
    match target(header).0? {
        Target::Cryptography(operation) => operation.parse(body).map(drop),
        Target::Management(operation) => operation.parse(body).map(drop),
    }
}

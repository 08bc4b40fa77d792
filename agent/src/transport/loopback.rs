//! The guards of an endpoint whose caller is the pod: it listens on loopback, and answers only to that name.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, ensure};
use http::header::HOST;
use http::uri::Authority;
use http::{HeaderValue, Request};
use keyfold_core::{ErrorCode, KmsError};
use tokio::net::TcpListener;

/// `why` says what the protocol does not check.
pub async fn bind(address: SocketAddr, why: &str) -> anyhow::Result<TcpListener> {
    ensure!(
        address.ip().is_loopback(),
        "{why}, so it listens on loopback only, not on {address}"
    );

    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))
}

pub fn check_host<B>(request: &Request<B>) -> Result<(), KmsError> {
    // HTTP/2 has the host in the URI, and not in a header.
    let host = request.headers().get(HOST).map(HeaderValue::as_bytes);
    let authority = request
        .uri()
        .authority()
        .map(|authority| authority.as_str().as_bytes());

    if host.or(authority).is_some_and(is_loopback) {
        return Ok(());
    }
    Err(ErrorCode::AccessDenied.because("the Host must be localhost or a loopback address"))
}

/// Whether a request's `Host` is loopback. A web page, or a mesh's proxy, that reaches this port
/// under another name gets nothing.
pub fn is_loopback(authority: &[u8]) -> bool {
    // The usual form needs no parsing.
    if let Some(port) = authority.strip_prefix(b"127.0.0.1:")
        && port.iter().all(u8::is_ascii_digit)
    {
        return true;
    }

    Authority::try_from(authority).is_ok_and(|authority| {
        let host = authority.host();
        host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse()
                .is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

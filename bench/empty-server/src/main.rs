//! The benchmark's baseline: a server that reads a request and sends a fixed answer.
//!
//! It is a program of its own so that it is compiled and linked as the agent is. `main` picks the
//! protocol.

mod floor;

use std::convert::Infallible;

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use keyfold_proto::{REQUEST_ID_HEADER, v1};
use prost::Message;
use tokio::net::{TcpListener, UnixListener};
use tonic_prost::ProstCodec;

const REQUEST_ID: &str = "00000000-0000-0000-0000-000000000000";

/// gRPC puts a compression flag and a length before each message.
const GRPC_PREFIX_BYTES: usize = 5;

/// Reads the whole request, and answers it with the headers that the agent would send.
async fn fixed(
    request: Request<Incoming>,
    answer: &'static [u8],
) -> hyper::Result<Response<Full<Bytes>>> {
    request.into_body().collect().await?;

    let mut response = Response::new(Full::new(Bytes::from_static(answer)));
    let headers = response.headers_mut();
    headers.insert(
        http::header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    );
    headers.insert(REQUEST_ID_HEADER, HeaderValue::from_static(REQUEST_ID));
    Ok(response)
}

/// Answers through tonic's codec and framing. The request is decoded as a message with no fields.
async fn fixed_grpc(
    request: Request<Incoming>,
    answer: v1::DataKeyResponse,
) -> Result<Response<tonic::body::Body>, Infallible> {
    let service = tower::service_fn(move |_: tonic::Request<()>| {
        let mut response = tonic::Response::new(answer.clone());
        response.metadata_mut().insert(
            REQUEST_ID_HEADER,
            tonic::metadata::MetadataValue::from_static(REQUEST_ID),
        );
        std::future::ready(Ok(response))
    });

    Ok(tonic::server::Grpc::new(ProstCodec::default())
        .unary(service, request)
        .await)
}

/// Serves until it is killed. It prints a line once it listens.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let [_, kind, address, answer] = &Vec::from_iter(std::env::args())[..] else {
        anyhow::bail!("usage: keyfold-empty-server floor|http|grpc|aws|echo ADDRESS ANSWER_FILE");
    };
    let answer: &[u8] = std::fs::read(answer)?.leak();

    if kind == "floor" {
        return Ok(floor::serve(address, answer)?);
    }

    // The agent serves the AWS API on TCP, and the other protocols on its Unix socket.
    if kind == "aws" {
        let listener = TcpListener::bind(address).await?;
        println!("ready");

        loop {
            let (connection, _) = listener.accept().await?;
            connection.set_nodelay(true)?;
            tokio::spawn(http1::Builder::new().serve_connection(
                TokioIo::new(connection),
                service_fn(move |request| fixed(request, answer)),
            ));
        }
    }

    let listener = UnixListener::bind(address)?;
    println!("ready");

    loop {
        let connection = TokioIo::new(listener.accept().await?.0);
        let echo = service_fn(async |request: Request<Incoming>| {
            Ok::<_, Infallible>(Response::new(request.into_body()))
        });

        match kind.as_str() {
            "echo" => tokio::spawn(http1::Builder::new().serve_connection(connection, echo)),
            "grpc" => {
                let answer = v1::DataKeyResponse::decode(&answer[GRPC_PREFIX_BYTES..])?;
                let service = service_fn(move |request| fixed_grpc(request, answer.clone()));
                tokio::spawn(
                    http2::Builder::new(TokioExecutor::new()).serve_connection(connection, service),
                )
            }
            _ => tokio::spawn(http1::Builder::new().serve_connection(
                connection,
                service_fn(move |request| fixed(request, answer)),
            )),
        };
    }
}

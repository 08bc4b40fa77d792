//! An empty hyper server: it reads the request and sends a fixed answer of the same size as ours.

use std::path::Path;
use std::process::{Child, Command};

use bytes::Bytes;
use http::Response;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use keyfold_testkit::eventually;
use tokio::net::UnixListener;

pub const ROLE: &str = "empty-server";

pub struct EmptyServer(Child);

impl EmptyServer {
    pub fn start(socket: &Path, answer: &str) -> anyhow::Result<Self> {
        let server = Self(Command::new(std::env::current_exe()?).arg(ROLE).arg(socket).arg(answer).spawn()?);
        eventually("the empty server", || std::os::unix::net::UnixStream::connect(socket));
        Ok(server)
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for EmptyServer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn serve(socket: &Path, answer: String) -> anyhow::Result<()> {
    let (listener, answer) = (UnixListener::bind(socket)?, &*answer.leak());
    let service = hyper::service::service_fn(move |request: http::Request<Incoming>| async move {
        request.into_body().collect().await?;
        let response = Response::builder()
            .header("content-type", "application/json")
            .header("keyfold-request-id", "00000000-0000-0000-0000-000000000000");
        anyhow::Ok(response.body(Full::new(Bytes::from_static(answer.as_bytes())))?)
    });
    loop {
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(listener.accept().await?.0), service));
    }
}

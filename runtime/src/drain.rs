//! Serving connections so that shutting down finishes the calls in flight.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::clients::{Client, MAX_HEADER_BYTES, Metered};

/// How much of one HTTP/2 stream a bounded server buffers in each direction.
pub const STREAM_WINDOW_BYTES: u32 = 256 * 1024;
const STREAM_SEND_BYTES: usize = 128 * 1024;
/// Larger than HTTP/2's default, so that a stream takes fewer system calls. [`Metered`] charges for
/// the buffer that such a frame needs.
const FRAME_BYTES: u32 = 64 * 1024;
const PING_INTERVAL: Duration = Duration::from_secs(60);
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Tracks a server's open work, so that a shutdown can wait for it. Clones share the same drain.
#[derive(Clone, Default)]
pub struct Drain {
    started: CancellationToken,
    open_work: TaskTracker,
}

impl Drain {
    /// Resolves once draining has begun.
    pub async fn started(&self) {
        self.started.cancelled().await;
    }

    pub fn has_started(&self) -> bool {
        self.started.is_cancelled()
    }

    /// Runs work that [`Self::finish`] waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.open_work.spawn(work);
    }

    /// Stops accepting, and gives open work until the deadline.
    pub async fn finish(&self, deadline: Duration) {
        self.started.cancel();
        self.open_work.close();

        let finished = tokio::time::timeout(deadline, self.open_work.wait()).await;
        if finished.is_err() {
            tracing::warn!(
                open = self.open_work.len(),
                "closing connections that did not finish in time"
            );
        }
    }

    /// The next connection, or `None` once draining has begun.
    pub async fn accept<C, F: Future<Output = io::Result<C>>>(
        &self,
        accept: impl Fn() -> F,
    ) -> Option<C> {
        loop {
            match self.started.run_until_cancelled(accept()).await? {
                Ok(connection) => return Some(connection),
                Err(error) => {
                    // The process is most likely out of file descriptors, so the open connections
                    // must get time to end.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Serves HTTP/1.1 or HTTP/2 on one connection, whichever the client speaks.
    pub fn serve<F, B>(
        &self,
        connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        handler: impl Fn(Request<Incoming>) -> F + Send + 'static,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        self.spawn(self.drive(server(), connection, handler));
    }

    /// As [`Self::serve`], and drops the connection with its open calls when `end` resolves.
    pub fn serve_until<F, B>(
        &self,
        end: impl Future<Output = ()> + Send + 'static,
        connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        handler: impl Fn(Request<Incoming>) -> F + Send + 'static,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        // Boxed, or the task would hold its size twice.
        let serving = Box::pin(self.drive(server(), connection, handler));
        self.spawn(async move {
            tokio::select! {
                () = serving => {}
                () = end => {}
            }
        });
    }

    /// As [`Self::serve`], in the caller's task, with small buffers that are charged to the client.
    pub fn serve_client<F, B, C, H>(
        &self,
        client: &Client,
        connection: C,
        handler: H,
    ) -> impl Future<Output = ()> + Send + use<F, B, C, H>
    where
        C: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        H: Fn(Request<Incoming>) -> F + Send + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        let mut server = server();
        server
            .http2()
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_send_buf_size(STREAM_SEND_BYTES);

        // Boxed, so that a connection which never gets this far does not carry its size.
        Box::pin(self.drive(server, Metered::new(connection, client), handler))
    }

    /// Serves the connection until it ends. Once draining begins, it only finishes its open calls.
    fn drive<F, B, C, H>(
        &self,
        server: auto::Builder<TokioExecutor>,
        connection: C,
        handler: H,
    ) -> impl Future<Output = ()> + Send + use<F, B, C, H>
    where
        C: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        H: Fn(Request<Incoming>) -> F + Send + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        let service = hyper::service::service_fn(move |request| {
            let response = handler(request);
            async move { Ok::<_, Infallible>(response.await) }
        });
        let connection = server
            .serve_connection(TokioIo::new(connection), service)
            .into_owned();

        let started = self.started.clone();
        async move {
            let mut connection = pin!(connection);

            // A connection's error is ignored: it is the client's doing, or comes from a stream
            // that we aborted and have logged.
            let is_draining = started
                .run_until_cancelled(connection.as_mut())
                .await
                .is_none();
            if is_draining {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
    }
}

fn server() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());

    builder
        .http1()
        .max_buf_size(MAX_HEADER_BYTES)
        .half_close(true);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL);

    builder
}

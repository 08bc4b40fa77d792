//! The HTTP API of Vault's transit engine, on loopback. The caller is the pod, so tokens are neither
//! checked nor logged. docs/vault.md lists how it differs from Vault.

mod fields;
mod items;
mod keys;
mod route;
mod session;
mod signatures;
mod tasks;

use std::net::SocketAddr;
use std::sync::Arc;

use http::header::ORIGIN;
use http::{Method, Request, Response, StatusCode, Uri};
use keyfold_core::model::specs::KeySpec;
use keyfold_core::model::transit::Transit;
use keyfold_core::{ErrorCode, KmsError, RequestId};
use keyfold_runtime::drain::Drain;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use self::fields::Fields;
use self::route::Route;
use self::tasks::KindOfKey;
use crate::operations::{Agent, Call};
use crate::transport::bodies::{Body, json_line, read_body, whole};
use crate::transport::loopback;
use crate::transport::request_body::{RequestBody, serve_with_hyper};

/// Enough for the longest plaintext, or for a large batch of short ones.
const MAX_BODY_BYTES: usize = 4 << 20;

/// A loopback port that serves the protocol.
pub struct VaultListener(TcpListener);

impl VaultListener {
    /// Listens on `address`, which must be a loopback address.
    pub async fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        loopback::bind(address, "the transit endpoint checks no token")
            .await
            .map(Self)
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Serves the protocol, and accepts connections until the drain begins.
    pub async fn serve(self, agent: Arc<Agent>, drain: Drain) {
        while let Some((connection, _)) = drain.accept(|| self.0.accept()).await {
            let _ = connection.set_nodelay(true);

            let (for_handler, for_connection) = (agent.clone(), drain.clone());
            let serve = |client| async move {
                let handler = move |request| handle(for_handler.clone(), request);
                serve_with_hyper(&for_connection, client, connection, handler).await;
            };
            drain.spawn(agent.clients.admit(serve));
            agent.clients.make_way().await;
        }
    }
}

/// An answer, before it is put in Vault's envelope.
enum Answer {
    /// The `data` of an answer. A batch with a bad item has its data, and another status.
    Data(StatusCode, Value),
    /// A whole body, for the calls that are not the engine's.
    Bare(Value),
    NoContent,
    /// What reading a key that does not exist gets, or listing none.
    Nothing,
}

impl Answer {
    fn ok(data: Value) -> Self {
        Self::Data(StatusCode::OK, data)
    }
}

async fn handle(agent: Arc<Agent>, request: Request<RequestBody>) -> Response<Body> {
    let guarded = guard(&request);
    let (head, body) = request.into_parts();
    let route = guarded.and_then(|()| Route::of(&head.method, &head.uri));
    let call = Call::begin(route.as_ref().map_or("Unknown", Route::operation));

    let body = read_body(body, MAX_BODY_BYTES).await;
    let read = route.and_then(|route| Ok((route, body?)));
    let (route, body) = match read.or_else(|error| agent.refuse(call, error)) {
        Ok(read) => read,
        Err(error) => return failure(&error),
    };

    // A batch takes many times its size once it is parsed, so it waits for its turn before that.
    let served = if fields::has_many_values(&body) {
        Box::pin(agent.in_batch_turn(serve(&agent, call, route, &body))).await
    } else {
        serve(&agent, call, route, &body).await
    };
    served.unwrap_or_else(|error| failure(&error))
}

async fn serve(
    agent: &Agent,
    call: Call,
    route: Route,
    body: &[u8],
) -> Result<Response<Body>, KmsError> {
    let mut fields = Fields::parse(body).or_else(|error| agent.refuse(call, error))?;

    let answer = match route {
        Route::Use(using) => items::serve(agent, call, &using, &mut fields).await,
        Route::Random(bytes) => tasks::random(agent, call, bytes, &mut fields).await,
        Route::Manage(managing, name) => {
            Box::pin(keys::serve(agent, call, managing, &name, &mut fields)).await
        }
        Route::List => Box::pin(keys::list(agent, call)).await,
        Route::Session(asked) => {
            session::answer(asked, &fields, call.id).or_else(|error| agent.refuse(call, error))
        }
    };
    Ok(success(answer?, fields.warnings(), call.id))
}

/// No call here needs a header of its own, so a web page could otherwise have a browser make one.
fn guard<B>(request: &Request<B>) -> Result<(), KmsError> {
    if request.headers().contains_key(ORIGIN) {
        return Err(ErrorCode::AccessDenied.because("requests from web pages are refused"));
    }
    loopback::check_host(request)
}

fn success(answer: Answer, warnings: Option<Vec<String>>, id: RequestId) -> Response<Body> {
    let (status, body) = match answer {
        Answer::Data(status, data) => {
            let mount_type = if status == StatusCode::OK {
                "transit"
            } else {
                ""
            };
            let mut body = envelope(id, mount_type);
            body["data"] = data;
            body["warnings"] = json!(warnings);
            (status, json_line(&body))
        }
        Answer::Bare(body) => (StatusCode::OK, json_line(&body)),
        Answer::NoContent => (StatusCode::NO_CONTENT, Vec::new()),
        Answer::Nothing => (StatusCode::NOT_FOUND, json_line(&json!({"errors": []}))),
    };
    respond(status, body)
}

fn envelope(id: RequestId, mount_type: &str) -> Value {
    json!({
        "request_id": id,
        "lease_id": "",
        "renewable": false,
        "lease_duration": 0,
        "data": null,
        "wrap_info": null,
        "warnings": null,
        "auth": null,
        "mount_type": mount_type,
    })
}

fn failure(error: &KmsError) -> Response<Body> {
    respond(
        status_of(error),
        json_line(&json!({"errors": [text_of(error)]})),
    )
}

fn status_of(error: &KmsError) -> StatusCode {
    match error.code {
        ErrorCode::AccessDenied => StatusCode::FORBIDDEN,
        ErrorCode::UnknownOperation => StatusCode::NOT_FOUND,
        ErrorCode::Throttling => StatusCode::TOO_MANY_REQUESTS,
        ErrorCode::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        code if code.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    }
}

/// Callers look for Vault's own words, so those come first.
fn text_of(error: &KmsError) -> String {
    match error.code {
        ErrorCode::AccessDenied => format!("permission denied: {}", error.message),
        _ => error.message.clone(),
    }
}

fn respond(status: StatusCode, body: Vec<u8>) -> Response<Body> {
    let mut response = whole(body, "application/json");
    *response.status_mut() = status;
    response
}

fn invalid(problem: impl Into<String>) -> KmsError {
    ErrorCode::Validation.because(problem)
}

/// Reads a request as this front end would for a derived key of this spec, and runs nothing. For
/// fuzzing.
pub fn parse_only(method: &Method, uri: &Uri, body: &[u8], spec: KeySpec) -> Result<(), KmsError> {
    let mut fields = Fields::parse(body)?;
    let kind = KindOfKey {
        spec,
        transit: Some(Transit {
            derived: true,
            ..Transit::default()
        }),
        current: Some(1),
    };

    match Route::of(method, uri)? {
        Route::Use(using) => {
            let (mut items, _) = items::read(&mut fields)?;
            items
                .iter_mut()
                .try_for_each(|item| tasks::plan(&using, item, &mut fields, kind).map(drop))
        }
        Route::Manage(managing, name) => keys::changes(managing, &name, &mut fields).map(drop),
        Route::Random(_) | Route::List | Route::Session(_) => Ok(()),
    }
}

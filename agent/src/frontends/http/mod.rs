//! The HTTP and JSON front end.

pub(crate) mod batch;
pub mod check;
mod management;
mod route;

use std::sync::Arc;

use futures::TryStreamExt;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Uri, Version};
use http_body_util::{Either, StreamBody};
use hyper::body::Frame;
use keyfold_core::{ErrorCode, KmsError, Outcome, RequestId};
use keyfold_proto::{
    MAX_BATCH_BYTES, MAX_OPERATION_BYTES, OPENAPI, Operation, REQUEST_ID_HEADER, Verb, to_status,
    v1,
};

use self::route::{PublicKeyFormat, Route, Target};
use crate::operations::streams::ByteStream;
use crate::operations::{Agent, Call};
use crate::transport::bodies::{
    self, Body, WithId, header_value, json, json_line, line_of, pieces, read_body, typed, whole,
};
use crate::transport::fast_path::{Protocol, Reply};
use crate::transport::request_body::RequestBody;

const REQUEST_ID: HeaderName = HeaderName::from_static(REQUEST_ID_HEADER);

/// Keyfold's own HTTP protocol, as the fast path serves it.
pub struct Http;

impl Protocol for Http {
    const CONTENT_TYPE: &str = "application/json";
    const ID_HEADER: &str = REQUEST_ID_HEADER;
    /// The operation, and the key as the path names it.
    type Job = (Verb, String);

    fn recognize(path: &str, _: &[httparse::Header<'_>]) -> Option<Self::Job> {
        let target = Target::of_bare_post(path)?;
        let Route::Operation(verb) = target.route else {
            return None;
        };
        Some((verb, target.key_text().ok()?))
    }

    async fn reply(agent: &Agent, (verb, key): Self::Job, body: &[u8]) -> Reply {
        let call = Call::begin(verb.name());
        let operation =
            bodies::parse_operation(verb, body).map(|operation| operation.with_key(key));
        run_operation(agent, call, verb, operation).await
    }
}

/// Answers one request that hyper has read.
pub async fn handle(agent: Arc<Agent>, request: http::Request<RequestBody>) -> Response<Body> {
    let (
        Parts {
            method,
            uri,
            version,
            ..
        },
        body,
    ) = request.into_parts();
    let Some(target) = Target::of(&method, &uri) else {
        return without_route(&agent, &method, &uri, body);
    };

    let call = Call::begin(target.route.operation());
    let reply = if let Route::Operation(verb) = target.route {
        let operation = read_body(body, MAX_OPERATION_BYTES)
            .await
            .and_then(|json| parse_operation(verb, &target, &json));
        run_operation(&agent, call, verb, operation).await
    } else {
        // Boxed, so that its large future does not add to the size of every plain operation's.
        match Box::pin(handle_other_route(&agent, call, &target, version, body)).await {
            Ok(response) => return with_request_id(response, call.id),
            Err(error) => failure(error.code.http_status(), error, call.id),
        }
    };
    reply.into_response::<Http>()
}

async fn run_operation(
    agent: &Agent,
    call: Call,
    verb: Verb,
    operation: Result<Operation, KmsError>,
) -> Reply {
    match agent.serve_operation(call, operation).await {
        Ok(outcome) => Reply::ok(call.id, line_of(|text| verb.write_answer(outcome, text))),
        Err(error) => failure(error.code.http_status(), error, call.id),
    }
}

fn parse_operation(verb: Verb, target: &Target<'_>, json: &[u8]) -> Result<Operation, KmsError> {
    target.refuse_query()?;
    Ok(bodies::parse_operation(verb, json)?.with_key(target.key_text()?))
}

/// Serves every route but those of a single operation, which `handle` serves itself.
async fn handle_other_route(
    agent: &Arc<Agent>,
    call: Call,
    target: &Target<'_>,
    version: Version,
    body: RequestBody,
) -> Result<Response<Body>, KmsError> {
    let read = async |body, limit| {
        read_body(body, limit)
            .await
            .and_then(|json| target.refuse_query().map(|()| json))
    };
    let meter = body.meter().clone();

    match target.route {
        Route::Batch => {
            let read_and_run = async {
                let text = read(body, MAX_BATCH_BYTES)
                    .await
                    .or_else(|error| agent.refuse(call, error))?;
                let items = batch::parse(&text).or_else(|error| agent.refuse(call, error))?;
                let answer = batch::answer(agent, items, &meter).await;
                Ok(whole(answer, "application/json"))
            };
            agent.in_batch_turn(read_and_run).await
        }
        Route::Check => {
            let text = read(body, MAX_OPERATION_BYTES).await;
            let question =
                text.and_then(|json| check::parse_question(target.required_key()?, &json));
            Ok(json(&agent.check(call, question).await?))
        }
        Route::Seal | Route::Open | Route::Rewrap => {
            let job = if version < Version::HTTP_11 {
                Err(ErrorCode::Validation
                    .because("use HTTP/1.1: in HTTP/1.0 a failed stream would look whole"))
            } else {
                target.stream_job()
            };
            let output = agent
                .stream(call, meter.client(), job, pieces(body))
                .await?;
            Ok(streamed(output, call.id))
        }
        Route::Manage(verb) => {
            let action = read(body, MAX_OPERATION_BYTES)
                .await
                .and_then(|json| management::parse(verb, target, &json));
            let managed = agent.manage(call, action.map(Into::into)).await?;
            Ok(json(&management::answer_body(managed)?))
        }
        Route::Describe => {
            ignore(body);
            let key = target.refuse_query().and_then(|()| target.required_key());
            Ok(json(&agent.describe(call, key).await?))
        }
        Route::List => {
            ignore(body);
            Ok(json(&agent.list(call, target.page()).await?))
        }
        Route::Jwks => {
            ignore(body);
            let key = target.refuse_query().and_then(|()| target.key_text());
            let operation = key.map(|key| Operation::GetJwks(v1::GetJwksRequest { key }));
            let outcome = agent.serve_operation(call, operation).await?;
            Ok(json(&v1::JwksResponse::from(outcome)))
        }
        Route::PublicKey | Route::Operation(_) => {
            ignore(body);
            let (request, format) = target
                .public_key()
                .or_else(|error| agent.refuse(call, error))?;
            let operation = Operation::GetPublicKey(request);
            let outcome = agent.serve_operation(call, Ok(operation)).await?;
            Ok(public_key(outcome, format))
        }
    }
}

/// Reads a body and throws it away, since hyper would close a connection whose body is left unread.
fn ignore(body: RequestBody) {
    drop(pieces(body));
}

fn public_key(outcome: Outcome, format: PublicKeyFormat) -> Response<Body> {
    let key = v1::PublicKeyResponse::from(outcome);
    match format {
        PublicKeyFormat::Json => json(&key),
        PublicKeyFormat::Der => whole(key.public_key, "application/octet-stream"),
        PublicKeyFormat::Pem => whole(key.pem, "application/x-pem-file"),
        PublicKeyFormat::Jwk => whole(key.jwk, "application/jwk+json"),
    }
}

/// Answers for metrics, health and the OpenAPI document, and otherwise with 404 or 405.
fn without_route(agent: &Agent, method: &Method, uri: &Uri, body: RequestBody) -> Response<Body> {
    ignore(body);

    if let Some(response) =
        keyfold_runtime::metrics::observe(uri.path(), &agent.registry, || agent.readiness())
    {
        return response.map(Either::Left);
    }
    if uri.path() == "/openapi.json" {
        return whole(OPENAPI, "application/json");
    }

    let (allowed, error) = route::explain_miss(method, uri.path());
    let status = if allowed.is_empty() {
        StatusCode::NOT_FOUND
    } else {
        StatusCode::METHOD_NOT_ALLOWED
    };
    let mut response = failure(status.as_u16(), error, RequestId::fresh()).into_response::<Http>();

    if let Ok(methods) = HeaderValue::try_from(allowed)
        && !methods.is_empty()
    {
        response.headers_mut().insert(ALLOW, methods);
    }
    response
}

/// The answer for a stream. An error in its body makes hyper cut the connection without the final
/// chunk, which clients report as a failure.
fn streamed(output: ByteStream, id: RequestId) -> Response<Body> {
    let frames = output.map_ok(Frame::data).map_err(move |error| {
        tracing::warn!(request_id = %id, %error, "aborting an answer that has begun");
        to_status(&error, id)
    });

    let body = tonic::body::Body::new(StreamBody::new(frames));
    typed(Either::Right(body), "application/octet-stream")
}

fn failure(status: u16, error: KmsError, id: RequestId) -> Reply {
    Reply {
        status: StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
        id,
        retry_after_seconds: error.retry_after_ms().map(|wait| wait.div_ceil(1000)),
        json: json_line(&WithId {
            fields: v1::Failure::from(error),
            request_id: id,
        }),
    }
}

fn with_request_id(mut response: Response<Body>, id: RequestId) -> Response<Body> {
    response.headers_mut().insert(REQUEST_ID, header_value(id));
    response
}

/// Reads a request as the HTTP front end would, and runs nothing. For fuzzing.
pub fn parse_only(method: &Method, uri: &Uri, body: &[u8]) -> Result<(), KmsError> {
    let target =
        Target::of(method, uri).ok_or_else(|| route::explain_miss(method, uri.path()).1)?;
    let checked = |operation: Result<Operation, KmsError>| {
        keyfold_core::Request::try_from(operation?).map(drop)
    };

    match target.route {
        Route::Operation(verb) => checked(parse_operation(verb, &target, body)),
        Route::Batch => batch::parse(body)?
            .map(|items| checked(items.operation))
            .fold(Ok(()), Result::and),
        Route::Check => check::parse_question(target.required_key()?, body).map(drop),
        Route::Seal | Route::Open | Route::Rewrap => target.stream_job().map(drop),
        Route::Manage(verb) => management::parse(verb, &target, body).map(drop),
        Route::Describe | Route::Jwks => target.required_key().map(drop),
        Route::List => target.page().map(drop),
        Route::PublicKey => target.public_key().map(drop),
    }
}

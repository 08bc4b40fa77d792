//! The HTTP and JSON front end.

mod bodies;
mod management;
mod route;

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode, Version};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use keyfold_core::{ErrorCode, KmsError, RequestId};
use keyfold_proto::{REQUEST_ID_HEADER, to_status};
use serde::Serialize;
use tonic::body::Body;

use self::bodies::{ErrorBody, OutcomeBody};
use self::route::{Route, Target};
use crate::agent::{Agent, Call};
use crate::streams::{ByteStream, drained_on_drop};

const MAX_JSON_BYTES: usize = 64 * 1024;

pub async fn handle(agent: Arc<Agent>, request: http::Request<Incoming>) -> Response<Body> {
    let (head, body) = request.into_parts();
    if let Some(response) = keyfold_runtime::metrics::observe(head.uri.path(), &agent.registry, || agent.readiness()) {
        return response.map(Body::new);
    }
    let body = drained_on_drop(body.into_data_stream());
    let target = match Target::of(&head.method, &head.uri) {
        Ok(target) => target,
        Err((status, error)) => return failure(status, &error, RequestId::random()),
    };
    let call = Call::begin(target.route.operation());
    let answer = match target.route {
        Route::Json(operation) => {
            let request = read_json(body).await.and_then(|json| {
                target.refuse_query()?;
                bodies::parse(operation, target.key()?, &json)
            });
            agent.run(call, request).await.map(|outcome| json(&OutcomeBody::from(&outcome)))
        }
        Route::Check => {
            let question = read_json(body).await.and_then(|json| {
                target.refuse_query()?;
                bodies::parse_question(target.required_key()?, &json)
            });
            agent.check(call, question).await.map(|answer| json(&bodies::check_body(answer)))
        }
        Route::Seal | Route::Open => {
            let job = if head.version < Version::HTTP_11 {
                Err(ErrorCode::Validation.because("use HTTP/1.1: in HTTP/1.0 a failed stream would look whole"))
            } else {
                target.stream_job()
            };
            agent.stream(call, job, body).await.map(|output| streamed(output, call.id))
        }
        Route::Describe => {
            let key = target.refuse_query().and_then(|()| target.required_key());
            agent.describe(call, key).await.map(|key| json(&key))
        }
        Route::Manage(verb) => {
            let action = read_json(body).await.and_then(|json| {
                target.refuse_query()?;
                management::parse(verb, &target, &json)
            });
            agent.manage(call, action).await.and_then(management::answer_body).map(|answer| json(&answer))
        }
        Route::List => agent.list(call, target.page()).await.map(|page| json(&page)),
    };
    match answer {
        Ok(response) => with_request_id(response, call.id),
        Err(error) => failure(error.code.http_status(), &error, call.id),
    }
}

async fn read_json(mut body: ByteStream) -> Result<Bytes, KmsError> {
    let mut json = Bytes::new();
    while let Some(piece) = body.try_next().await? {
        if json.len() + piece.len() > MAX_JSON_BYTES {
            let problem = format!("the body is over the limit of {MAX_JSON_BYTES} bytes; use seal for large data");
            return Err(ErrorCode::LimitExceeded.because(problem));
        }
        json = if json.is_empty() { piece } else { [json, piece].concat().into() };
    }
    Ok(json)
}

fn json(value: &impl Serialize) -> Response<Body> {
    let mut text = Vec::with_capacity(512);
    serde_json::to_writer(&mut text, value).expect("answers have only string keys");
    text.push(b'\n');
    typed(Body::new(Full::<Bytes>::from(text)), "application/json")
}

/// An error in the body makes hyper cut the connection without the final chunk, which clients report as a failure.
fn streamed(output: ByteStream, id: RequestId) -> Response<Body> {
    let frames = output.map_ok(Frame::data).map_err(move |error| {
        tracing::warn!(request_id = %id, %error, "aborting an answer that has begun");
        to_status(&error, id)
    });
    typed(Body::new(StreamBody::new(frames)), "application/octet-stream")
}

fn typed(body: Body, content_type: &'static str) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn failure(status: u16, error: &KmsError, request_id: RequestId) -> Response<Body> {
    let mut response = json(&ErrorBody {
        code: error.code.name(),
        message: &error.message,
        request_id,
        retry_after_ms: error.retry_after_ms(),
    });
    if let Some(wait) = error.retry_after_ms() {
        response.headers_mut().insert(RETRY_AFTER, wait.div_ceil(1000).into());
    }
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    with_request_id(response, request_id)
}

fn with_request_id(mut response: Response<Body>, id: RequestId) -> Response<Body> {
    if let Ok(id) = HeaderValue::try_from(id.to_string()) {
        response.headers_mut().insert(REQUEST_ID_HEADER, id);
    }
    response
}

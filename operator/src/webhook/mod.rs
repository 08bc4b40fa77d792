//! The admission webhook that adds the sidecar to labelled pods.

mod inject;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use keyfold_runtime::drain::Drain;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::inject::Injector;

/// An object and its old self, each up to etcd's limit.
const MAX_REVIEW_BYTES: usize = 7 << 20;

impl Injector {
    pub fn serve(self: &Arc<Self>, connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, drain: &Drain) {
        let injector = self.clone();
        drain.serve(connection, move |request| injector.clone().handle(request));
    }

    async fn handle(self: Arc<Self>, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let body = Limited::new(request.into_body(), MAX_REVIEW_BYTES).collect().await;
        let review = body.ok().and_then(|body| serde_json::from_slice::<Value>(&body.to_bytes()).ok());
        let (status, answer) = match review.filter(|review| review["request"]["uid"].is_string()) {
            Some(review) => (StatusCode::OK, self.review(&review["request"])),
            None => (StatusCode::BAD_REQUEST, json!({"message": "the body is not an AdmissionReview"})),
        };
        let mut response = Response::new(Full::from(answer.to_string()));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response
    }

    fn review(&self, request: &Value) -> Value {
        let mut response = match self.inject(&request["object"], request["namespace"].as_str().unwrap_or_default()) {
            Ok(injection) => json!({
                "allowed": true,
                "patchType": "JSONPatch",
                "patch": STANDARD.encode(Value::from(injection.patch).to_string()),
                "warnings": injection.warnings,
            }),
            Err(problem) => json!({"allowed": false, "status": {"code": 400, "message": problem}}),
        };
        response["uid"] = request["uid"].clone();
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
    }
}

//! Stands in for the API server of a simulated fleet, and counts what it is asked. The operator's
//! own code checks the fleet's tokens against it.

use std::convert::Infallible;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use http_body_util::StreamBody;
use hyper::body::Frame;
use keyfold_core::crypto::pairs::{KeyOperation, Message, PrivateKey, ecdsa_signature_fixed};
use keyfold_core::formats::jwt;
use keyfold_core::model::specs::{Algorithm, KeySpec};
use serde_json::{Value, json};

/// The file that describes the cluster. An operator whose folder has it checks tokens as on one.
pub const CLUSTER_FILE: &str = "cluster.json";
const ISSUER: &str = "bench";
const ES256: Algorithm = Algorithm::EcdsaSha256;
/// As long as the operator asks each watch to last.
const WATCH_TIME: Duration = Duration::from_secs(10);

pub static REQUESTS: AtomicU64 = AtomicU64::new(0);

/// Writes the cluster's description, and a token for each pod. Pod `sN` has the service account `sN`.
pub fn describe_cluster(folder: &Path, pods: usize) -> anyhow::Result<()> {
    let key = PrivateKey::generate(KeySpec::P256)?;
    let jwk = jwt::member(&key.public, Default::default(), ES256);
    std::fs::write(
        folder.join(CLUSTER_FILE),
        json!({"pods": pods, "keys": [jwk]}).to_string(),
    )?;

    let expiry = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() + 3600;
    for n in 0..pods {
        let object = json!({"name": format!("s{n}"), "uid": format!("{n:036}")});
        let binding = json!({"namespace": "default", "pod": object, "serviceaccount": object});
        let claims =
            json!({"iss": ISSUER, "aud": ["keyfold"], "exp": expiry, "kubernetes.io": binding});

        let input = jwt::signing_input(ES256, Default::default(), None, &claims.to_string());
        let signature = key.operate(ES256, &KeyOperation::Sign(Message::raw(input.as_bytes())))?;
        let signature = ecdsa_signature_fixed(signature.expose(), 32).context("no signature")?;
        std::fs::write(
            folder.join(format!("token-{n}")),
            jwt::token(input, &signature),
        )?;
    }
    Ok(())
}

/// It authenticates no TokenReview, so a sidecar that needed one would fail the benchmark.
fn answer(cluster: &Value, path: &str) -> Bytes {
    let object = |n| json!({"metadata": {"namespace": "default", "name": format!("s{n}"), "uid": format!("{n:036}")}});

    match path.rsplit('/').next() {
        Some("openid-configuration") => json!({"issuer": ISSUER}).to_string(),
        Some("jwks") => json!({"keys": cluster["keys"]}).to_string(),
        Some("pods" | "serviceaccounts") => {
            let items = (0..cluster["pods"].as_u64().unwrap_or(0)).map(|n| object(n).to_string());
            format!(
                r#"{{"metadata": {{"resourceVersion": "1"}}, "items": [{}]}}"#,
                Vec::from_iter(items).join(",")
            )
        }
        Some("subjectaccessreviews") => {
            json!({"spec": {}, "status": {"allowed": true}}).to_string()
        }
        _ => json!({"spec": {}}).to_string(),
    }
    .into()
}

pub fn client(cluster: Value) -> kube::Client {
    let service = tower::service_fn(move |request: http::Request<kube::client::Body>| {
        REQUESTS.fetch_add(1, Ordering::Relaxed);
        let is_watch = request
            .uri()
            .query()
            .is_some_and(|query| query.contains("watch=true"));
        let (pause, text) = if is_watch {
            (WATCH_TIME, Bytes::new())
        } else {
            (Duration::ZERO, answer(&cluster, request.uri().path()))
        };

        let body = futures::stream::once(async move {
            tokio::time::sleep(pause).await;
            Ok::<_, Infallible>(Frame::data(text))
        });
        std::future::ready(Ok::<_, Infallible>(http::Response::new(StreamBody::new(
            Box::pin(body),
        ))))
    });
    kube::Client::new(service, "default")
}

//! Who a caller is, by the API server's word on its token.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use aws_lc_rs::digest::{SHA256, digest};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use keyfold_core::{ErrorCode, KmsError, Principal};
use keyfold_proto::TOKEN_AUDIENCE;
use kube::api::PostParams;
use kube::{Api, Client};
use parking_lot::Mutex;

use super::store::call;
use crate::service::{Authenticator, Caller};

const MAX_TOKEN_BYTES: usize = 16 * 1024;

pub struct TokenReviewer {
    reviews: Api<TokenReview>,
    memory: Duration,
    /// By the token's digest.
    known: Mutex<HashMap<Vec<u8>, Caller>>,
}

impl TokenReviewer {
    /// A review is remembered for a tenth of a lease.
    pub fn new(client: Client, lease_time: Duration) -> Self {
        Self { reviews: Api::all(client), memory: lease_time / 10, known: Mutex::default() }
    }

    async fn review(&self, token: &str) -> Result<Principal, KmsError> {
        let spec = TokenReviewSpec { token: token.to_owned().into(), audiences: Some(vec![TOKEN_AUDIENCE.to_owned()]) };
        let review = call(self.reviews.create(&PostParams::default(), &TokenReview { spec, ..TokenReview::default() }))
            .await
            .map_err(|error| ErrorCode::DependencyTimeout.because(format!("cannot review the pod's token: {error}")))?;
        let status = review.status.unwrap_or_default();
        // An authenticator that knows nothing of audiences answers with the API server's own.
        let is_for_us = status.audiences.iter().flatten().any(|audience| audience == TOKEN_AUDIENCE);
        let user =
            status.user.and_then(|user| user.username).filter(|_| status.authenticated == Some(true) && is_for_us);
        user.and_then(|user| user.strip_prefix("system:serviceaccount:")?.parse().ok()).ok_or_else(refusal)
    }
}

fn refusal() -> KmsError {
    ErrorCode::AccessDenied.because(format!(
        "the caller has no valid service account token for the audience {TOKEN_AUDIENCE}; was its pod or service \
         account deleted?"
    ))
}

#[async_trait]
impl Authenticator for TokenReviewer {
    async fn identify(&self, token: Option<&str>) -> Result<Caller, KmsError> {
        let token = token.filter(|token| (1..=MAX_TOKEN_BYTES).contains(&token.len())).ok_or_else(refusal)?;
        let token_digest = digest(&SHA256, token.as_bytes());
        let is_fresh = |caller: &Caller| caller.verified_at.elapsed() < self.memory;
        if let Some(caller) = self.known.lock().get(token_digest.as_ref()).filter(|caller| is_fresh(caller)) {
            return Ok(caller.clone());
        }
        let caller = Caller { verified_at: Instant::now(), principal: self.review(token).await? };
        let mut known = self.known.lock();
        if known.len() == known.capacity() {
            known.retain(|_, caller| is_fresh(caller));
        }
        known.insert(token_digest.as_ref().to_vec(), caller.clone());
        Ok(caller)
    }
}

//! Asks the API server who a caller is, by TokenReview, and what it may do, by SubjectAccessReview.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use aws_lc_rs::digest::{SHA256, digest};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::authorization::v1::{
    ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec,
};
use keyfold_core::{ErrorCode, KmsError, Principal};
use keyfold_proto::TOKEN_AUDIENCE;
use kube::api::PostParams;
use kube::{Api, Client};
use parking_lot::Mutex;

use super::api::call;
use super::pod_tokens::PodTokens;
use crate::resources::GROUP;
use crate::service::{Authenticator, Caller, Permission};

const MAX_TOKEN_BYTES: usize = 16 * 1024;

/// Authenticates and authorizes callers through the API server, and caches who a token belongs to.
pub struct Reviewer {
    token_reviews: Api<TokenReview>,
    access_reviews: Api<SubjectAccessReview>,
    cache_time: Duration,
    pod_tokens: Option<Arc<PodTokens>>,
    /// The callers that were identified, by the digest of their token.
    known: Mutex<HashMap<Vec<u8>, Caller>>,
}

impl Reviewer {
    /// What is known of a token is relied on for a tenth of a lease.
    pub fn new(client: Client, lease_time: Duration, watches_pods: bool) -> Self {
        Self {
            token_reviews: Api::all(client.clone()),
            access_reviews: Api::all(client.clone()),
            cache_time: lease_time / 10,
            pod_tokens: watches_pods.then(|| PodTokens::start(&client)),
            known: Mutex::default(),
        }
    }

    /// Whether the cluster's RBAC allows what `spec` describes.
    pub async fn is_allowed(&self, spec: SubjectAccessReviewSpec) -> Result<bool, KmsError> {
        let request = SubjectAccessReview {
            spec,
            ..Default::default()
        };
        let answer = call(self.access_reviews.create(&PostParams::default(), &request)).await;
        let review = answer.map_err(|error| {
            ErrorCode::DependencyTimeout
                .because(format!("cannot review the caller's RBAC: {error}"))
        })?;
        Ok(review.status.is_some_and(|status| status.allowed))
    }

    async fn review_token(&self, token: &str) -> Result<Principal, KmsError> {
        let spec = TokenReviewSpec {
            token: token.to_owned().into(),
            audiences: Some(vec![TOKEN_AUDIENCE.to_owned()]),
        };
        let request = TokenReview {
            spec,
            ..TokenReview::default()
        };
        let answer = call(self.token_reviews.create(&PostParams::default(), &request)).await;
        let review = answer.map_err(|error| {
            ErrorCode::DependencyTimeout.because(format!("cannot review the pod's token: {error}"))
        })?;
        let status = review.status.unwrap_or_default();

        // An authenticator that knows nothing of audiences answers with the API server's own.
        let is_for_us = status
            .audiences
            .iter()
            .flatten()
            .any(|audience| audience == TOKEN_AUDIENCE);
        if status.authenticated != Some(true) || !is_for_us {
            return Err(refusal());
        }

        let username = status.user.and_then(|user| user.username);
        username
            .and_then(|name| name.strip_prefix("system:serviceaccount:")?.parse().ok())
            .ok_or_else(refusal)
    }
}

fn refusal() -> KmsError {
    ErrorCode::AccessDenied.because(format!(
        "the caller has no valid service account token for the audience {TOKEN_AUDIENCE}; \
         was its pod or service account deleted?"
    ))
}

#[async_trait]
impl Authenticator for Reviewer {
    async fn may(&self, caller: &Principal, permission: Permission) -> Result<bool, KmsError> {
        // These are the groups that Kubernetes gives every service account.
        let groups = [
            "system:authenticated",
            "system:serviceaccounts",
            &format!("system:serviceaccounts:{}", caller.namespace),
        ];
        let groups = groups.map(str::to_owned).to_vec();

        self.is_allowed(SubjectAccessReviewSpec {
            user: Some(format!("system:serviceaccount:{caller}")),
            groups: Some(groups),
            resource_attributes: Some(ResourceAttributes {
                group: Some(GROUP.to_owned()),
                resource: Some(permission.kind.api_resource().plural),
                verb: Some(permission.verb.to_owned()),
                namespace: Some(permission.namespace),
                name: permission.name,
                ..ResourceAttributes::default()
            }),
            ..SubjectAccessReviewSpec::default()
        })
        .await
    }

    async fn identify(&self, token: Option<&str>) -> Result<Caller, KmsError> {
        let token = token
            .filter(|token| (1..=MAX_TOKEN_BYTES).contains(&token.len()))
            .ok_or_else(refusal)?;
        let token_digest = digest(&SHA256, token.as_bytes());

        let is_fresh = |caller: &Caller| caller.verified_at.elapsed() < self.cache_time;
        if let Some(caller) = self
            .known
            .lock()
            .get(token_digest.as_ref())
            .filter(|caller| is_fresh(caller))
        {
            return Ok(caller.clone());
        }

        let vouched = self
            .pod_tokens
            .as_ref()
            .and_then(|tokens| tokens.vouch_for(token));
        let caller = match vouched.filter(is_fresh) {
            Some(caller) => caller,
            None => Caller {
                verified_at: Instant::now(),
                principal: self.review_token(token).await?,
            },
        };

        // Stale entries are swept out only when the map would otherwise grow.
        let mut known = self.known.lock();
        if known.len() == known.capacity() {
            known.retain(|_, caller| is_fresh(caller));
        }
        known.insert(token_digest.as_ref().to_vec(), caller.clone());
        Ok(caller)
    }
}

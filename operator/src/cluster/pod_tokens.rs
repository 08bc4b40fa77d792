//! Checks a pod's token with no call to the API server: its signature by the cluster's published
//! keys, and its pod and service account by watches.
//!
//! It only ever accepts. Whatever it cannot vouch for goes to a TokenReview, which also decides on
//! tokens of other kinds, on pods that are new or terminating, and on every refusal.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use k8s_openapi::api::core::v1::{Pod, ServiceAccount};
use keyfold_core::Principal;
use keyfold_proto::TOKEN_AUDIENCE;
use kube::api::{ListParams, ObjectMeta};
use kube::core::PartialObjectMeta;
use kube::{Api, Client};
use parking_lot::RwLock;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::api::call;
use super::follower::{Follower, Holder, Name};
use crate::service::Caller;
use crate::store::StoreError;

const INJECTED_PODS: &str = "keyfold.dev/inject=true";
/// About as often as the watches are confirmed.
const KEYS_INTERVAL: Duration = Duration::from_secs(10);
const KEYS: &str = "signing keys";
/// Those that Kubernetes signs with.
const ALGORITHMS: [Algorithm; 3] = [Algorithm::RS256, Algorithm::ES256, Algorithm::ES384];

#[derive(Default)]
pub struct PodTokens(RwLock<Known>);

#[derive(Default)]
struct Known {
    issuer: String,
    keys: HashMap<String, DecodingKey>,
    /// The UIDs of the objects that exist and are not being deleted.
    pods: HashMap<Name, String>,
    service_accounts: HashMap<Name, String>,
    confirmed: HashMap<String, Option<Instant>>,
}

#[derive(Deserialize)]
struct Claims {
    #[serde(rename = "kubernetes.io")]
    bound_to: Binding,
}

#[derive(Deserialize)]
struct Binding {
    namespace: String,
    pod: Reference,
    serviceaccount: Reference,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    uid: String,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
}

impl Holder for PodTokens {
    fn confirm(&self, watch: &str, current_at: Option<Instant>) {
        self.0
            .write()
            .confirmed
            .insert(watch.to_owned(), current_at);
    }
}

impl PodTokens {
    /// Starts the watches. Until they have delivered, it vouches for nothing.
    pub fn start(client: &Client) -> Arc<Self> {
        let tokens = Arc::<Self>::default();
        tokens.confirm(KEYS, None);

        Follower::start(
            "Pod".to_owned(),
            Api::<PartialObjectMeta<Pod>>::all(client.clone()),
            ListParams::default().labels(INJECTED_PODS),
            &tokens,
            |tokens, name, pod| {
                set(
                    &mut tokens.0.write().pods,
                    name,
                    pod.map(|pod| pod.metadata),
                )
            },
        );
        Follower::start(
            "ServiceAccount".to_owned(),
            Api::<PartialObjectMeta<ServiceAccount>>::all(client.clone()),
            ListParams::default(),
            &tokens,
            |tokens, name, account| {
                set(
                    &mut tokens.0.write().service_accounts,
                    name,
                    account.map(|account| account.metadata),
                )
            },
        );

        tokio::spawn(tokens.clone().keep_keys(client.clone()));
        tokens
    }

    /// The token's caller, as of the oldest thing that was relied on.
    pub fn vouch_for(&self, token: &str) -> Option<Caller> {
        let header = jsonwebtoken::decode_header(token)
            .ok()
            .filter(|header| ALGORITHMS.contains(&header.alg))?;
        let known = self.0.read();

        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[TOKEN_AUDIENCE]);
        validation.set_issuer(&[&known.issuer]);
        validation.set_required_spec_claims(&["exp", "aud", "iss"]);
        validation.validate_nbf = true;
        validation.leeway = 0;
        let decoded =
            jsonwebtoken::decode::<Claims>(token, known.keys.get(&header.kid?)?, &validation);
        let Binding {
            namespace,
            pod,
            serviceaccount,
        } = decoded.ok()?.claims.bound_to;

        let exists = |objects: &HashMap<Name, String>, object: &Reference| {
            objects.get(&(namespace.clone(), object.name.clone())) == Some(&object.uid)
        };
        if !exists(&known.pods, &pod) || !exists(&known.service_accounts, &serviceaccount) {
            return None;
        }

        // `None` sorts first, so a watch that has delivered nothing ends this.
        let verified_at = (*known.confirmed.values().min()?)?.into_std();
        let principal = Principal {
            namespace,
            service_account: serviceaccount.name,
        };
        Some(Caller {
            principal,
            verified_at,
        })
    }

    async fn keep_keys(self: Arc<Self>, client: Client) {
        let mut last_failure = None;
        loop {
            let failure = self.fetch_keys(&client).await.err();
            if let Some(error) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::warn!(%error, "cannot read the cluster's signing keys, so each token gets a review");
            }

            last_failure = failure;
            tokio::time::sleep(KEYS_INTERVAL).await;
        }
    }

    async fn fetch_keys(&self, client: &Client) -> Result<(), StoreError> {
        let asked_at = Instant::now();
        let Discovery { issuer } = get(client, "/.well-known/openid-configuration").await?;
        let JwkSet { keys } = get(client, "/openid/v1/jwks").await?;

        let usable = keys
            .iter()
            .filter_map(|key| Some((key.common.key_id.clone()?, DecodingKey::from_jwk(key).ok()?)));
        let known = &mut *self.0.write();
        known.issuer = issuer;
        known.keys = usable.collect();
        known.confirmed.insert(KEYS.to_owned(), Some(asked_at));
        Ok(())
    }
}

fn set(objects: &mut HashMap<Name, String>, name: &Name, metadata: Option<ObjectMeta>) {
    let live = metadata.filter(|metadata| metadata.deletion_timestamp.is_none());
    match live.and_then(|metadata| metadata.uid) {
        Some(uid) => objects.insert(name.clone(), uid),
        None => objects.remove(name),
    };
}

async fn get<T: DeserializeOwned>(client: &Client, path: &str) -> Result<T, StoreError> {
    let request = http::Request::get(path).body(Vec::new());
    call(client.request(request.map_err(|error| StoreError::Failed(error.to_string()))?)).await
}

#[cfg(test)]
mod tests {
    use keyfold_core::crypto::pairs::{KeyOperation, Message, PrivateKey, ecdsa_signature_fixed};
    use keyfold_core::formats::jwt;
    use keyfold_core::model::specs::{self, KeySpec};
    use serde_json::{Value, json};

    use super::*;

    const ES256: specs::Algorithm = specs::Algorithm::EcdsaSha256;

    fn token(key: &PrivateKey, claims: &Value) -> String {
        let input = jwt::signing_input(ES256, Default::default(), None, &claims.to_string());
        let signature = key
            .operate(ES256, &KeyOperation::Sign(Message::raw(input.as_bytes())))
            .unwrap();
        jwt::token(
            input,
            &ecdsa_signature_fixed(signature.expose(), 32).unwrap(),
        )
    }

    #[test]
    fn it_vouches_only_for_a_live_pods_token_and_only_as_of_its_oldest_watch() {
        let key = PrivateKey::generate(KeySpec::P256).unwrap();
        let jwk: jsonwebtoken::jwk::Jwk =
            serde_json::from_value(jwt::member(&key.public, Default::default(), ES256)).unwrap();
        let name = |name: &str| ("shop".to_owned(), name.to_owned());
        let oldest = Instant::now();
        let tokens = PodTokens(RwLock::new(Known {
            issuer: "cluster".into(),
            keys: [(
                jwk.common.key_id.clone().unwrap(),
                DecodingKey::from_jwk(&jwk).unwrap(),
            )]
            .into(),
            pods: [(name("app"), "1".into())].into(),
            service_accounts: [(name("api"), "2".into())].into(),
            confirmed: [
                ("Pod".into(), Some(oldest)),
                (KEYS.into(), Some(oldest + KEYS_INTERVAL)),
            ]
            .into(),
        }));

        let now = jsonwebtoken::get_current_timestamp();
        let good = json!({
            "iss": "cluster", "aud": ["keyfold"], "nbf": now - 10, "exp": now + 3600,
            "kubernetes.io": {"namespace": "shop", "pod": {"name": "app", "uid": "1"}, "serviceaccount": {"name": "api", "uid": "2"}},
        });
        let caller = tokens.vouch_for(&token(&key, &good)).unwrap();
        assert_eq!(
            (caller.principal.to_string(), caller.verified_at),
            ("shop:api".into(), oldest.into_std())
        );

        for (pointer, value) in [
            ("/iss", json!("another")),
            ("/aud", json!(["api-server"])),
            ("/aud", Value::Null),
            ("/exp", json!(now - 1)),
            ("/nbf", json!(now + 3600)),
            ("/kubernetes.io/namespace", json!("other")),
            ("/kubernetes.io/pod", Value::Null),
            ("/kubernetes.io/pod/uid", json!("of an earlier pod")),
            (
                "/kubernetes.io/serviceaccount/uid",
                json!("of an earlier account"),
            ),
        ] {
            let mut claims = good.clone();
            *claims.pointer_mut(pointer).unwrap() = value;
            assert!(
                tokens.vouch_for(&token(&key, &claims)).is_none(),
                "{pointer}"
            );
        }

        let stranger = PrivateKey::generate(KeySpec::P256).unwrap();
        assert!(tokens.vouch_for(&token(&stranger, &good)).is_none());
        tokens.confirm("ServiceAccount", None);
        assert!(tokens.vouch_for(&token(&key, &good)).is_none());
    }
}

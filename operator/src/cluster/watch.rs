//! The watches that keep the catalog current, and that say how current it is.
//!
//! A quiet watch and a stalled one look the same. So the server is asked to end each watch after a
//! few seconds: one that it has ended was alive to the end. kube's own watcher does not tell when
//! that happens.

use std::collections::HashSet;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use k8s_openapi::api::core::v1::{Namespace, Secret};
use kube::api::{DynamicObject, ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::api::list_pages;
use super::store::record_selector;
use crate::catalog::Catalog;
use crate::records::StoredRecord;
use crate::resources::{CREDENTIALS_TYPE, ENVIRONMENT_LABEL, Kind, ObjectName, credentials_in};
use crate::store::StoreError;

/// How long the server is asked to keep each watch open.
const WATCH_TIME: Duration = Duration::from_secs(10);
/// How much earlier or later than that a healthy watch may end.
const GRACE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Starts the watches, and returns when each has delivered its first full list.
pub async fn fill(client: &Client, secrets: Api<Secret>, catalog: &Arc<Catalog>) {
    for kind in Kind::ALL {
        let api = Api::<DynamicObject>::all_with(client.clone(), &kind.api_resource());
        Mirror::start(
            kind.to_string(),
            api,
            ListParams::default(),
            catalog,
            move |catalog, (namespace, name), object| match object {
                Some(object) => catalog.put_object(kind, &object),
                None => catalog.remove_object(&ObjectName::new(kind, namespace, name)),
            },
        );
    }

    let labelled = ListParams::default().labels(ENVIRONMENT_LABEL);
    Mirror::start(
        "Namespace".to_owned(),
        Api::<Namespace>::all(client.clone()),
        labelled,
        catalog,
        |catalog, (_, name), namespace| {
            catalog.set_environment(
                name,
                namespace.and_then(|namespace| namespace.labels().get(ENVIRONMENT_LABEL).cloned()),
            );
        },
    );

    let of_stores = ListParams::default().fields(&format!("type={CREDENTIALS_TYPE}"));
    Mirror::start(
        "KeyStore credentials".to_owned(),
        Api::<Secret>::default_namespaced(client.clone()),
        of_stores,
        catalog,
        |catalog, (_, name), secret| catalog.set_credentials(name, secret.map(credentials_in)),
    );

    let records = ListParams::default().fields(&record_selector());
    Mirror::start(
        "Secret".to_owned(),
        secrets,
        records,
        catalog,
        |catalog, (_, name), secret| match secret {
            Some(secret) => catalog.put_record(StoredRecord::from_secret(secret)),
            None => catalog.remove_record(name),
        },
    );

    catalog.wait_until(|_| catalog.age() < Duration::MAX).await;
}

/// A namespace and a name.
type Name = (String, String);

/// Keeps the catalog's copy of one kind of object current.
struct Mirror<K, F> {
    kind: String,
    api: Api<K>,
    filter: ListParams,
    catalog: Arc<Catalog>,
    /// Takes each object as it is now, or `None` when it has gone.
    set: F,
    known: HashSet<Name>,
    /// Where the next watch starts. `None` calls for a full list.
    version: Option<String>,
}

impl<K, F> Mirror<K, F>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + Sync + 'static,
    F: Fn(&Catalog, &Name, Option<K>) + Send + Sync + 'static,
{
    fn start(kind: String, api: Api<K>, filter: ListParams, catalog: &Arc<Catalog>, set: F) {
        catalog.confirm(&kind, None);

        let mut mirror = Self {
            kind,
            api,
            filter,
            catalog: catalog.clone(),
            set,
            known: HashSet::new(),
            version: None,
        };

        tokio::spawn(async move {
            // A failure that repeats is logged once.
            let mut last_failure = None;
            loop {
                let round = match mirror.version.clone() {
                    Some(version) => mirror.watch(&version).await,
                    None => mirror.list().await,
                };
                match &round {
                    Ok(current_at) => mirror.catalog.confirm(&mirror.kind, Some(*current_at)),
                    Err(error) => {
                        if last_failure.as_ref() != Some(error) {
                            tracing::warn!(kind = mirror.kind, %error, "a watch was interrupted");
                        }
                        sleep(RETRY_PAUSE).await;
                    }
                }
                last_failure = round.err();
            }
        });
    }

    /// Lists every object, removes those that have gone, and returns when the list was current.
    async fn list(&mut self) -> Result<Instant, StoreError> {
        let started = Instant::now();
        let api = self.api.clone();
        let filter = self.filter.clone();

        let mut gone = self.known.clone();
        let version = list_pages(&api, filter, |object| {
            let name = self.put(object);
            gone.remove(&name);
        })
        .await?;
        for name in &gone {
            self.remove(name);
        }

        self.version = Some(version);
        Ok(started)
    }

    /// Follows one watch to its end, and returns the time at which it was last known to be current.
    async fn watch(&mut self, version: &str) -> Result<Instant, StoreError> {
        let parameters = WatchParams {
            label_selector: self.filter.label_selector.clone(),
            field_selector: self.filter.field_selector.clone(),
            ..WatchParams::default().timeout(WATCH_TIME.as_secs() as u32)
        };
        let started = Instant::now();
        let api = self.api.clone();

        let follow = async {
            let mut events = pin!(api.watch(&parameters, version).await?);
            while let Some(event) = events.try_next().await? {
                self.version = match event {
                    WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                        let version = object.resource_version();
                        if version.is_some() {
                            self.put(object);
                        }
                        version
                    }
                    WatchEvent::Deleted(object) => {
                        let version = object.resource_version();
                        if version.is_some() {
                            self.remove(&name_of(&object));
                        }
                        version
                    }
                    WatchEvent::Bookmark(bookmark) => Some(bookmark.metadata.resource_version),
                    WatchEvent::Error(status) => return Err(kube::Error::Api(status)),
                };
            }
            Ok(())
        };

        let problem = match timeout(WATCH_TIME + GRACE, follow).await {
            Ok(Ok(())) if started.elapsed() + GRACE >= WATCH_TIME => return Ok(Instant::now()),
            Ok(Ok(())) => "it ended early".to_owned(),
            Ok(Err(kube::Error::Api(status))) => {
                // The server may have dropped this version, so the next round lists afresh.
                self.version = None;
                status.message
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it has stalled".to_owned(),
        };
        Err(StoreError::Failed(problem))
    }

    fn put(&mut self, object: K) -> Name {
        let name = name_of(&object);
        (self.set)(&self.catalog, &name, Some(object));
        self.known.insert(name.clone());
        name
    }

    fn remove(&mut self, name: &Name) {
        (self.set)(&self.catalog, name, None);
        self.known.remove(name);
    }
}

fn name_of(object: &impl Resource) -> Name {
    (object.namespace().unwrap_or_default(), object.name_any())
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;
    use std::sync::atomic::{AtomicBool, Ordering};

    use bytes::Bytes;
    use http_body_util::StreamBody;
    use hyper::body::Frame;
    use serde_json::json;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_watch_ages_the_catalog_and_the_deletion_that_it_hid_arrives() {
        static IS_STALLED: AtomicBool = AtomicBool::new(false);
        static IS_DELETED: AtomicBool = AtomicBool::new(false);

        // This API server lists one grant, and ends each watch on time unless it is stalled.
        let api_server =
            tower::service_fn(|request: http::Request<kube::client::Body>| async move {
                let grant = json!({
                    "metadata": {"namespace": "shop", "name": "api", "resourceVersion": "2"},
                });
                let is_grants = request.uri().path().ends_with("keygrants");
                let is_watch = request.uri().to_string().contains("watch=true");

                let body = futures::stream::once(async move {
                    let text = match (is_watch, is_grants) {
                        (false, _) => {
                            let items = Vec::from_iter(is_grants.then_some(grant));
                            json!({"metadata": {"resourceVersion": "1"}, "items": items})
                                .to_string()
                        }
                        (true, true) if IS_STALLED.load(Ordering::SeqCst) => {
                            std::future::pending().await
                        }
                        (true, true) if IS_DELETED.load(Ordering::SeqCst) => {
                            json!({"type": "DELETED", "object": grant}).to_string() + "\n"
                        }
                        (true, _) => String::new(),
                    };
                    sleep(if is_watch { WATCH_TIME } else { Duration::ZERO }).await;
                    Ok::<_, Infallible>(Frame::data(Bytes::from(text)))
                });
                Ok::<_, Infallible>(http::Response::new(StreamBody::new(Box::pin(body))))
            });
        let client = Client::new(api_server, "default");
        let catalog = Arc::<Catalog>::default();

        fill(&client, Api::default_namespaced(client.clone()), &catalog).await;
        sleep(Duration::from_secs(305)).await;
        assert!(
            catalog.age() <= WATCH_TIME,
            "a quiet watch is not a stalled one"
        );

        // The stall hides the deletion, so the catalog must stop being trusted.
        IS_STALLED.store(true, Ordering::SeqCst);
        IS_DELETED.store(true, Ordering::SeqCst);
        sleep(Duration::from_secs(60)).await;
        assert!(catalog.view().namespace("shop").is_some());
        assert!(catalog.trusted_age().is_err());

        // The next watch that works brings the deletion.
        IS_STALLED.store(false, Ordering::SeqCst);
        sleep(Duration::from_secs(30)).await;
        assert!(catalog.view().namespace("shop").is_none());
        assert!(catalog.trusted_age().is_ok());
    }
}

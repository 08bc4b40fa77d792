//! The watches that keep the catalog current.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::{Namespace, Secret};
use kube::api::{DynamicObject, ListParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::Instant;

use super::follower::{Follower, Holder};
use super::store::record_selector;
use crate::catalog::Catalog;
use crate::records::StoredRecord;
use crate::resources::{CREDENTIALS_TYPE, ENVIRONMENT_LABEL, Kind, ObjectName, credentials_in};

impl Holder for Catalog {
    fn confirm(&self, watch: &str, current_at: Option<Instant>) {
        Catalog::confirm(self, watch, current_at);
    }
}

/// Starts the watches, and returns when each has delivered its first full list.
pub async fn fill(client: &Client, secrets: Api<Secret>, catalog: &Arc<Catalog>) {
    for kind in Kind::ALL {
        let api = Api::<DynamicObject>::all_with(client.clone(), &kind.api_resource());
        Follower::start(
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
    Follower::start(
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
    Follower::start(
        "KeyStore credentials".to_owned(),
        Api::<Secret>::default_namespaced(client.clone()),
        of_stores,
        catalog,
        |catalog, (_, name), secret| catalog.set_credentials(name, secret.map(credentials_in)),
    );

    let records = ListParams::default().fields(&record_selector());
    Follower::start(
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

#[cfg(test)]
mod tests {
    use std::convert::Infallible;
    use std::sync::atomic::{AtomicBool, Ordering};

    use bytes::Bytes;
    use http_body_util::StreamBody;
    use hyper::body::Frame;
    use serde_json::json;

    use tokio::time::sleep;

    use super::*;
    use crate::cluster::follower::WATCH_TIME;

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

//! The watches that keep the catalog current.

use std::collections::HashSet;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;

use futures::StreamExt;
use futures::future::join_all;
use k8s_openapi::api::core::v1::{Namespace, Secret};
use kube::api::DynamicObject;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::store::{ClusterStore, record_selector};
use crate::catalog::Catalog;
use crate::records::StoredRecord;
use crate::resources::{ENVIRONMENT_LABEL, Kind, ObjectName};

/// The server ends each watch after this long, and the client gives up on a silent one soon after.
const WATCH_SECONDS: u32 = 60;

/// Starts the watches, and returns when each has delivered its first full list.
pub async fn fill(client: &Client, store: &ClusterStore, catalog: &Arc<Catalog>) {
    let config = watcher::Config::default().timeout(WATCH_SECONDS);
    let mut first_lists = Vec::new();
    for kind in Kind::ALL {
        let (api, catalog) = (Api::<DynamicObject>::all_with(client.clone(), &kind.api_resource()), catalog.clone());
        first_lists.push(mirror(
            kind.to_string(),
            api,
            config.clone(),
            move |(namespace, name), object| match object {
                Some(object) => catalog.put_object(kind, &object),
                None => catalog.remove_object(&ObjectName::new(kind, namespace, name)),
            },
        ));
    }
    let environments = catalog.clone();
    let on_namespace = move |(_, name): &Name, namespace: Option<Namespace>| {
        environments
            .set_environment(name, namespace.and_then(|namespace| namespace.labels().get(ENVIRONMENT_LABEL).cloned()));
    };
    first_lists.push(mirror(
        "Namespace".to_owned(),
        Api::all(client.clone()),
        config.clone().labels(ENVIRONMENT_LABEL),
        on_namespace,
    ));
    let (api, catalog) = (store.secrets.clone(), catalog.clone());
    let on_secret = move |(_, name): &Name, secret: Option<Secret>| match secret {
        Some(secret) => catalog.put_record(StoredRecord::from_secret(secret)),
        None => catalog.remove_record(name),
    };
    first_lists.push(mirror("Secret".to_owned(), api, config.fields(&record_selector()), on_secret));
    join_all(first_lists).await;
}

/// A namespace and a name.
type Name = (String, String);

/// Calls `set` with each object as it is now, or with `None` when it has gone.
fn mirror<K: Resource + Clone + DeserializeOwned + Debug + Send + 'static>(
    kind: String,
    api: Api<K>,
    config: watcher::Config,
    set: impl Fn(&Name, Option<K>) + Send + 'static,
) -> oneshot::Receiver<()> {
    let (listed, first_list) = oneshot::channel();
    let name_of = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
    tokio::spawn(async move {
        let mut listed = Some(listed);
        let (mut known, mut not_listed_again) = (HashSet::<Name>::new(), HashSet::new());
        let mut events = pin!(watcher(api, config).default_backoff());
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => not_listed_again = known.clone(),
                Ok(Event::InitApply(object) | Event::Apply(object)) => {
                    let name = name_of(&object);
                    set(&name, Some(object));
                    not_listed_again.remove(&name);
                    known.insert(name);
                }
                Ok(Event::Delete(object)) => {
                    known.remove(&name_of(&object));
                    set(&name_of(&object), None);
                }
                Ok(Event::InitDone) => {
                    for name in not_listed_again.drain() {
                        known.remove(&name);
                        set(&name, None);
                    }
                    listed.take().map(|listed| listed.send(()));
                }
                Err(error) => tracing::warn!(kind, %error, "the watch failed; are the CRDs and RBAC rules installed?"),
            }
        }
    });
    first_list
}

//! Follows one kind of object by list and watch, and says how current its copy is.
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
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::api::list_pages;
use crate::store::StoreError;

/// How long the server is asked to keep each watch open.
pub const WATCH_TIME: Duration = Duration::from_secs(10);
/// How much earlier or later than that a healthy watch may end.
const GRACE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// A namespace and a name.
pub type Name = (String, String);

/// Whatever holds a copy of watched objects.
pub trait Holder: Send + Sync + 'static {
    /// Notes when a watch was last known to be current. `None` means that it has delivered nothing yet.
    fn confirm(&self, watch: &str, current_at: Option<Instant>);
}

/// Keeps a copy of one kind of object current.
pub struct Follower<K, H, F> {
    kind: String,
    api: Api<K>,
    filter: ListParams,
    holder: Arc<H>,
    /// Takes each object as it is now, or `None` when it has gone.
    set: F,
    known: HashSet<Name>,
    /// Where the next watch starts. `None` calls for a full list.
    version: Option<String>,
}

impl<K, H, F> Follower<K, H, F>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + Sync + 'static,
    H: Holder,
    F: Fn(&H, &Name, Option<K>) + Send + Sync + 'static,
{
    pub fn start(kind: String, api: Api<K>, filter: ListParams, holder: &Arc<H>, set: F) {
        holder.confirm(&kind, None);

        let mut follower = Self {
            kind,
            api,
            filter,
            holder: holder.clone(),
            set,
            known: HashSet::new(),
            version: None,
        };

        tokio::spawn(async move {
            // A failure that repeats is logged once.
            let mut last_failure = None;
            loop {
                let round = match follower.version.clone() {
                    Some(version) => follower.watch(&version).await,
                    None => follower.list().await,
                };
                match &round {
                    Ok(current_at) => follower.holder.confirm(&follower.kind, Some(*current_at)),
                    Err(error) => {
                        if last_failure.as_ref() != Some(error) {
                            tracing::warn!(kind = follower.kind, %error, "a watch was interrupted");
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
        (self.set)(&self.holder, &name, Some(object));
        self.known.insert(name.clone());
        name
    }

    fn remove(&mut self, name: &Name) {
        (self.set)(&self.holder, name, None);
        self.known.remove(name);
    }
}

fn name_of(object: &impl Resource) -> Name {
    (object.namespace().unwrap_or_default(), object.name_any())
}

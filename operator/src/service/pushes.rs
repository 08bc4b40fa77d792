//! Tells each sidecar when the terms of a key that it leased have changed. A sidecar hears of no
//! other key.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::{Stream, StreamExt};
use jiff::Timestamp;
use keyfold_core::{KeyName, Principal, Terms};
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;

use crate::catalog::Catalog;
use crate::resources::Kind;

/// A sidecar that falls this many changes behind is cut off. It renews all its leases when it
/// reconnects.
const BACKLOG: usize = 64;

/// The channel to the watching sidecars of each service account. Its places are allocated up front,
/// so each holds only a pointer.
type Followers = HashMap<Principal, broadcast::Sender<Arc<KeyName>>>;

/// Remembers the terms that each caller has leased, and announces the keys whose terms change.
pub struct Pushes {
    state: Mutex<State>,
    hasher: RandomState,
    sidecars: IntGauge,
}

#[derive(Default)]
struct State {
    /// A digest of the terms that each caller was last given.
    leased: HashMap<KeyName, HashMap<Principal, u64>>,
    followers: Followers,
}

impl Pushes {
    /// Spawns the task that reviews a key's leases whenever the catalog changes the key.
    pub fn start(catalog: Arc<Catalog>, sidecars: IntGauge) -> Arc<Self> {
        let pushes = Arc::new(Self {
            state: Mutex::default(),
            hasher: RandomState::new(),
            sidecars,
        });

        let mut changes = catalog.subscribe();
        let reviewer = pushes.clone();
        tokio::spawn(async move {
            while let Some(object) = changes.recv().await {
                if object.kind == Kind::KmsKey {
                    reviewer.review(&catalog, KeyName::new(&object.namespace, &object.name));
                }
            }
        });

        pushes
    }

    /// Remembers the terms that a caller is being given.
    pub fn note_lease(&self, terms: &Terms) {
        let digest = self.hasher.hash_one(terms);
        let mut state = self.state.lock();
        let earlier = state
            .leased
            .entry(terms.key.clone())
            .or_default()
            .insert(terms.caller.clone(), digest);

        // Another pod of this service account may hold the earlier terms. Their digest has just
        // been replaced, so a review would not notice them.
        if earlier.is_some_and(|earlier| earlier != digest) {
            push(&state.followers, &terms.caller, &terms.key);
        }
    }

    /// The keys whose terms change for this caller, from here on. The stream ends if it lags.
    pub fn follow(self: &Arc<Self>, caller: Principal) -> impl Stream<Item = KeyName> + use<> {
        let receiver = self
            .state
            .lock()
            .followers
            .entry(caller.clone())
            .or_insert_with(|| broadcast::Sender::new(BACKLOG))
            .subscribe();
        self.sidecars.inc();

        let mut follower = Follower {
            pushes: self.clone(),
            caller,
            changes: BroadcastStream::new(receiver),
        };
        futures::stream::poll_fn(move |context| follower.poll_next(context))
    }

    /// Tells each holder of a lease on the key whose terms have changed, and forgets that holder
    /// until it leases again.
    fn review(&self, catalog: &Catalog, name: KeyName) {
        let view = catalog.view();
        let now = Timestamp::now();
        let State { leased, followers } = &mut *self.state.lock();
        let Some(holders) = leased.get_mut(&name) else {
            return;
        };

        let key = view.key(&name);
        holders.retain(|caller, digest| {
            let unchanged = key
                .as_ref()
                .is_some_and(|key| self.hasher.hash_one(key.terms(caller, now)) == *digest);
            if !unchanged {
                push(followers, caller, &name);
            }
            unchanged
        });

        if holders.is_empty() {
            leased.remove(&name);
        }
    }
}

fn push(followers: &Followers, caller: &Principal, key: &KeyName) {
    if let Some(sender) = followers.get(caller) {
        // This fails only if no sidecar is listening.
        let _ = sender.send(Arc::new(key.clone()));
    }
}

/// One sidecar's watch.
struct Follower {
    pushes: Arc<Pushes>,
    caller: Principal,
    changes: BroadcastStream<Arc<KeyName>>,
}

impl Follower {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<KeyName>> {
        self.changes
            .poll_next_unpin(context)
            .map(|change| change?.ok().map(Arc::unwrap_or_clone))
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.pushes.sidecars.dec();

        // This follower's receiver still exists here, so a count of one means that it is the last.
        let followers = &mut self.pushes.state.lock().followers;
        if followers
            .get(&self.caller)
            .is_some_and(|sender| sender.receiver_count() == 1)
        {
            followers.remove(&self.caller);
        }
    }
}

//! The cache against an operator that is slow, down or refusing, on a clock that the test moves.

use std::sync::atomic::{AtomicUsize, Ordering};

use keyfold_core::Terms;
use keyfold_core::leasing::lease::MAX_LEASE;
use keyfold_core::model::metadata::{Caching, KeyState};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::*;

const LATENCY: Duration = Duration::from_millis(10);

/// Answers after `LATENCY`, with the failure that was set when it was asked, if any.
#[derive(Default)]
struct FaultyOperator {
    calls: AtomicUsize,
    failure: Mutex<Option<ErrorCode>>,
}

#[async_trait]
impl LeaseSource for FaultyOperator {
    async fn lease(&self, _: RequestId, key: &KeyRef) -> Result<Lease, KmsError> {
        self.calls.fetch_add(1, Ordering::SeqCst);
        let failure = *self.failure.lock();
        sleep(LATENCY).await;

        let KeyRef::Name { name, .. } = key else {
            panic!("{key} should have been found in the cache")
        };
        let terms = Terms {
            key: KeyName::new("shop", name),
            caller: "shop:api".parse().unwrap(),
            aliases: vec![format!("{name}-now")],
            environment: "default".into(),
            caller_environment: "default".into(),
            arn: String::new(),
            key_spec: Default::default(),
            usage: Default::default(),
            has_unique_numbers: true,
            origin: Default::default(),
            state: KeyState::Enabled,
            key_store_refusal: None,
            transit: None,
            home: String::new(),
            policy_notes: Vec::new(),
            caching: Caching::Auto,
            partition_by: vec![],
            rules: vec![],
            versions: vec![],
            current: None,
        };

        match failure {
            Some(code) => Err(code.because("injected")),
            None => Ok(Lease {
                terms,
                subkeys: vec![],
                lifetime: MAX_LEASE,
            }),
        }
    }
}

struct Fixture {
    operator: Arc<FaultyOperator>,
    cache: Arc<LeaseCache>,
}

impl Fixture {
    fn with_capacity(capacity: usize) -> Self {
        let operator = Arc::<FaultyOperator>::default();
        let size = IntGauge::new("size", "size").unwrap();
        let cache = LeaseCache::new(operator.clone(), capacity, size);
        Self { operator, cache }
    }

    fn get(&self, key: &str) -> impl Future<Output = Result<Arc<HeldLease>, ErrorCode>> + use<> {
        let cache = self.cache.clone();
        let key = key.parse().unwrap();

        async move {
            cache
                .get(RequestId::random(), &key)
                .await
                .map_err(|error| error.code)
        }
    }

    fn fail_with(&self, code: ErrorCode) {
        *self.operator.failure.lock() = Some(code);
    }

    fn calls(&self) -> usize {
        self.operator.calls.load(Ordering::SeqCst)
    }
}

#[tokio::test(start_paused = true)]
async fn simultaneous_first_calls_share_one_fetch_that_serves_every_name() {
    let fixture = Fixture::with_capacity(8);

    let results = (0..3000)
        .map(|_| fixture.get("orders"))
        .collect::<JoinSet<_>>()
        .join_all()
        .await;
    assert!(results.iter().all(Result::is_ok));

    for name in ["shop:orders", "alias/orders-now", "shop:alias/orders-now"] {
        assert!(fixture.get(name).await.is_ok());
    }
    assert_eq!(fixture.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_lease_in_use_is_renewed_before_anyone_waits() {
    let fixture = Fixture::with_capacity(8);
    assert!(fixture.get("orders").await.is_ok());

    // For an hour, every call is answered without waiting.
    for _ in 0..60 {
        sleep(Duration::from_secs(60)).await;
        assert!(fixture.get("orders").now_or_never().is_some());
    }

    assert!((17..=25).contains(&fixture.calls()), "{}", fixture.calls());
}

#[tokio::test(start_paused = true)]
async fn a_lease_in_use_outlasts_an_outage_of_six_minutes_whenever_it_begins() {
    for start in (0..600).step_by(20) {
        let fixture = Fixture::with_capacity(8);
        for second in 0..start + 360 {
            if second == start + 1 {
                fixture.fail_with(ErrorCode::DependencyTimeout);
            }
            assert!(fixture.get("orders").await.is_ok(), "{start}, {second}");
            sleep(Duration::from_secs(1)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_operator_a_lease_serves_to_its_end_and_is_then_wiped() {
    let fixture = Fixture::with_capacity(8);
    let lease = Arc::downgrade(&fixture.get("orders").await.ok().unwrap());

    fixture.fail_with(ErrorCode::DependencyTimeout);
    fixture.cache.reconnected();

    sleep(MAX_LEASE - Duration::from_secs(1)).await;
    assert!(fixture.get("orders").await.is_ok());

    sleep(Duration::from_secs(1)).await;
    assert!(lease.upgrade().is_none());
    assert_eq!(
        fixture.get("orders").await.err(),
        Some(ErrorCode::DependencyTimeout)
    );
}

#[tokio::test(start_paused = true)]
async fn a_push_that_overtakes_the_answer_is_not_lost() {
    let fixture = Fixture::with_capacity(8);
    let call = tokio::spawn(fixture.get("orders"));
    sleep(LATENCY / 2).await;

    // The first answer, still on its way, grants the lease. Only a second fetch sees the refusal.
    fixture.fail_with(ErrorCode::AccessDenied);
    fixture.cache.drop_key(&KeyName::new("shop", "orders"));

    assert_eq!(call.await.unwrap().err(), Some(ErrorCode::AccessDenied));
}

#[tokio::test(start_paused = true)]
async fn a_missed_push_is_learned_on_reconnecting() {
    let fixture = Fixture::with_capacity(8);
    assert!(fixture.get("orders").await.is_ok());

    fixture.fail_with(ErrorCode::AccessDenied);
    fixture.cache.reconnected();
    sleep(2 * LATENCY).await;

    assert_eq!(
        fixture.get("orders").await.err(),
        Some(ErrorCode::AccessDenied)
    );
}

#[tokio::test(start_paused = true)]
async fn an_evicted_lease_lives_until_its_last_user_is_done() {
    let fixture = Fixture::with_capacity(1);
    let in_use = fixture.get("orders").await.ok().unwrap();

    // The second key evicts the first, whose only holder is then this test.
    assert!(fixture.get("invoices").await.is_ok());
    assert_eq!(Arc::strong_count(&in_use), 1);

    assert!(fixture.get("orders").await.is_ok());
    assert_eq!(fixture.calls(), 3);
}

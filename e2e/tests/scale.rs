//! A benchmark: 10,000 keys with a grant each on the real API server, beside that server's plain
//! writes.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use keyfold_e2e::{RELEASE_NAMESPACE, in_operator, kubectl, kubectl_with, own_installation};
use keyfold_testkit::project_file;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams};
use kube::{Api, Client};
use serde_json::{Value, json};

const NAMESPACES: usize = 100;
const KEYS: usize = 10_000;
const WRITERS: usize = 32;
const STEP: usize = KEYS / 10;
const KINDS: [&str; 2] = ["KmsKey", "KeyGrant"];
const PATIENCE: Duration = Duration::from_secs(1200);

/// How long the operator is watched at rest. It is longer than each of the operator's timers,
/// except those that take hours.
const REST: Duration = Duration::from_secs(65);

const OURS: &str = "kms.keyfold.dev";
/// An API group with copies of our CRDs, which no operator watches.
const UNWATCHED: &str = "baseline.keyfold.dev";

/// The API server, with the group in which keys and grants are made.
#[derive(Clone)]
struct Cluster {
    client: Client,
    group: &'static str,
}

impl Cluster {
    fn resource(&self, kind: &str) -> ApiResource {
        // `KmsKey` and `KeyGrant` are ours. The other kinds in this file are of the core group.
        let group = if kind.starts_with('K') {
            self.group
        } else {
            ""
        };
        ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind))
    }

    /// The API of a kind, in the namespace of the object with this number or across the cluster.
    fn api(&self, kind: &str, namespace: Option<usize>) -> Api<DynamicObject> {
        let client = self.client.clone();
        let resource = self.resource(kind);

        match namespace {
            Some(n) => Api::namespaced_with(client, &format!("team-{}", n % NAMESPACES), &resource),
            None => Api::all_with(client, &resource),
        }
    }

    /// Creates object number `n` of a kind.
    async fn create(&self, kind: &str, n: usize, data: Value) -> DynamicObject {
        let name = if kind == "Namespace" {
            format!("team-{n}")
        } else {
            format!("n{n}")
        };
        let object = DynamicObject::new(&name, &self.resource(kind)).data(data);

        self.api(kind, (kind != "Namespace").then_some(n))
            .create(&Default::default(), &object)
            .await
            .unwrap()
    }

    async fn create_key_and_grant(&self, n: usize) -> [DynamicObject; 2] {
        let spec = json!({
            "key": format!("n{n}"),
            "grantee": {"serviceAccount": "api"},
            "operations": ["Encrypt", "Decrypt"],
        });

        [
            self.create("KmsKey", n, json!({})).await,
            self.create("KeyGrant", n, json!({"spec": spec})).await,
        ]
    }
}

/// Installs the CRDs of keys and grants a second time, in the unwatched group.
fn copy_definitions() {
    for plural in ["kmskeys", "keygrants"] {
        let text = std::fs::read_to_string(project_file(&format!("crds/{plural}.yaml"))).unwrap();
        kubectl_with("create -f -", &text.replace(OURS, UNWATCHED)).expect_success();
        kubectl(&format!(
            "wait --for condition=Established crd/{plural}.{UNWATCHED}"
        ))
        .expect_success();
    }
}

/// Makes the five writes that no key can do without, with no operator, and returns the seconds. They
/// are its two resources, a Secret, and the two statuses, which are copied from key 0.
async fn write_plainly(ours: &Cluster, keys: Range<usize>) -> f64 {
    let plain = &Cluster {
        group: UNWATCHED,
        ..ours.clone()
    };
    let filler = "x".repeat(1000);
    let models = KINDS
        .map(async |kind| ours.api(kind, Some(0)).get("n0").await.unwrap().data["status"].take());
    let statuses = join_all(models).await;

    let own_writes = async |n| {
        let objects = plain.create_key_and_grant(n).await;
        plain
            .create("Secret", n, json!({"data": {"a": filler}}))
            .await;
        for ((kind, mut object), status) in KINDS.into_iter().zip(objects).zip(&statuses) {
            object.data["status"] = status.clone();
            object.metadata.managed_fields = None;
            plain
                .api(kind, Some(n))
                .replace_status(&format!("n{n}"), &Default::default(), &object)
                .await
                .unwrap();
        }
    };
    keys.len() as f64 / rate_of(keys, own_writes).await
}

/// Runs `write` for each number, many at once, and returns how many it got through in a second.
async fn rate_of<F: Future<Output = ()>>(keys: Range<usize>, write: impl Fn(usize) -> F) -> f64 {
    let started = Instant::now();
    let count = keys.len();
    stream::iter(keys).for_each_concurrent(WRITERS, write).await;
    count as f64 / started.elapsed().as_secs_f64()
}

fn is_ready(object: &DynamicObject) -> bool {
    object.data["status"]["conditions"][0]["status"] == "True"
}

/// The number in the name of a key or a grant.
fn number_of(object: &DynamicObject) -> usize {
    let name = object.metadata.name.as_ref().unwrap();
    name[1..].parse().unwrap()
}

/// Makes keys with their grants, and returns the seconds from the first write until all are ready.
async fn make_keys(cluster: &Cluster, keys: Range<usize>) -> f64 {
    let started = Instant::now();
    rate_of(keys.clone(), async |n| {
        cluster.create_key_and_grant(n).await;
    })
    .await;

    // Single objects are polled, beginning with the last grant. A full list then either confirms
    // that all are ready or names the ones to wait for next.
    let mut awaited = vec![("KeyGrant", keys.end - 1)];
    loop {
        for (kind, n) in awaited.drain(..) {
            let api = cluster.api(kind, Some(n));
            while !is_ready(&api.get(&format!("n{n}")).await.unwrap()) {
                assert!(started.elapsed() < PATIENCE, "{kind} n{n} is not ready");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        let seconds = started.elapsed().as_secs_f64();

        let lists = KINDS.map(async |kind| {
            let api = cluster.api(kind, None);
            let list = api.list(&ListParams::default()).await.unwrap();
            (kind, list)
        });
        for (kind, list) in join_all(lists).await {
            assert_eq!(list.items.len(), keys.end);
            let unready = list.iter().filter(|object| !is_ready(object));
            awaited.extend(unready.map(|object| (kind, number_of(object))));
        }

        if awaited.is_empty() {
            return seconds;
        }
    }
}

fn operator_peak_mebibytes() -> f64 {
    let line = in_operator("grep VmHWM /proc/1/status").expect_success();
    let kibibytes = line.split_whitespace().nth(1).unwrap();
    kibibytes.parse::<f64>().unwrap() / 1024.0
}

/// The metric lines that count the API server's writes, except to Leases and the node, and the HSM
/// calls, except the health check.
fn activity() -> Vec<String> {
    let requests = kubectl("get --raw /metrics").expect_success();
    let is_write = |line: &&str| {
        line.starts_with("apiserver_request_total")
            && ["POST", "PUT", "PATCH", "APPLY", "DELETE"]
                .iter()
                .any(|verb| line.contains(&format!("verb=\"{verb}\"")))
            && !["leases", "nodes"]
                .iter()
                .any(|resource| line.contains(&format!("resource=\"{resource}\"")))
    };

    let operator = kubectl(&format!(
        "get --raw /api/v1/namespaces/{RELEASE_NAMESPACE}/services/keyfold:8080/proxy/metrics"
    ))
    .expect_success();
    let hsm_calls = operator
        .lines()
        .filter(|line| line.starts_with("keyfold_hsm_calls_total") && !line.contains("\"check\""));

    requests
        .lines()
        .filter(is_write)
        .chain(hsm_calls)
        .map(str::to_owned)
        .collect()
}

#[tokio::test]
async fn ten_thousand_keys() {
    // The guard is not needed, since this suite has no other test.
    drop(own_installation());
    copy_definitions();
    let cluster = &Cluster {
        client: Client::try_default().await.unwrap(),
        group: OURS,
    };
    rate_of(0..NAMESPACES, async |n| {
        cluster.create("Namespace", n, json!({})).await;
    })
    .await;
    tokio::time::sleep(Duration::from_secs(10)).await;

    // The API server slows down as it fills, so the two take turns.
    let (mut ours, mut plain, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for first in (0..KEYS).step_by(STEP) {
        ours.push(make_keys(cluster, first..first + STEP).await);
        plain.push(write_plainly(cluster, first..first + STEP).await);
        memory.push(operator_peak_mebibytes());
    }
    let at_first = activity();

    let [our_growth, plain_growth] =
        [("Keyfold", &ours), ("no operator", &plain)].map(|(name, steps)| {
            let seconds: f64 = steps.iter().sum();
            println!(
                "{name}: 1,000 keys in {:.1} s, and 10,000 in {seconds:.1} s",
                steps[0]
            );
            seconds / steps[0]
        });
    let growth = our_growth / plain_growth;
    let (first_peak, last_peak) = (memory[0], memory[memory.len() - 1]);
    println!("growth: {our_growth:.1} against {plain_growth:.1} times, ratio {growth:.2}");
    println!("the operator's peak: {first_peak:.0} and then {last_peak:.0} MiB");

    // A counter that moves while nothing is asked of the operator shows up as a new line.
    tokio::time::sleep(REST).await;
    let changes = Vec::from_iter(
        activity()
            .into_iter()
            .filter(|line| !at_first.contains(line)),
    );
    println!("writes and HSM calls in {REST:?} at rest: {changes:?}");

    assert!(growth <= 1.1 && last_peak < 256.0 && changes.is_empty());
}

//! A benchmark: 10,000 keys with a grant each on the real API server, beside that server's plain writes.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use keyfold_e2e::{RELEASE_NAMESPACE, in_operator, kubectl, own_installation};
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams};
use kube::{Api, Client};
use serde_json::{Value, json};

const NAMESPACES: usize = 100;
const KEYS: usize = 10_000;
const WRITERS: usize = 32;
const BASELINE_WRITES: usize = 10_000;
/// Longer than each of the operator's timers but those of hours.
const REST: Duration = Duration::from_secs(65);

fn api(client: &Client, kind: &str, namespace: Option<usize>) -> Api<DynamicObject> {
    let group = if kind.starts_with('K') { "kms.keyfold.dev" } else { "" };
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind));
    match namespace {
        Some(n) => Api::namespaced_with(client.clone(), &format!("team-{}", n % NAMESPACES), &resource),
        None => Api::all_with(client.clone(), &resource),
    }
}

async fn create(client: &Client, kind: &str, n: usize, mut object: Value) {
    let name = if kind == "Namespace" { format!("team-{n}") } else { format!("n{n}") };
    let version = if kind.starts_with('K') { "kms.keyfold.dev/v1" } else { "v1" };
    (object["apiVersion"], object["kind"], object["metadata"]) = (json!(version), json!(kind), json!({"name": name}));
    let namespace = (kind != "Namespace").then_some(n);
    api(client, kind, namespace).create(&Default::default(), &serde_json::from_value(object).unwrap()).await.unwrap();
}

/// In keys a second, at five writes for each.
async fn plain_rate(client: &Client, names: Range<usize>) -> f64 {
    let (started, writes) = (Instant::now(), names.len());
    stream::iter(names)
        .for_each_concurrent(WRITERS, |n| create(client, "ConfigMap", n, json!({"data": {"a": "x".repeat(1000)}})))
        .await;
    writes as f64 / 5.0 / started.elapsed().as_secs_f64()
}

/// Seconds from the first write until a full list has them all ready.
async fn make_keys(client: &Client, keys: Range<usize>) -> f64 {
    let started = Instant::now();
    let make = async |n| {
        create(client, "KmsKey", n, json!({})).await;
        let spec =
            json!({"key": format!("n{n}"), "grantee": {"serviceAccount": "api"}, "operations": ["Encrypt", "Decrypt"]});
        create(client, "KeyGrant", n, json!({"spec": spec})).await;
    };
    stream::iter(keys.clone()).for_each_concurrent(WRITERS, make).await;
    let is_ready = |object: &DynamicObject| object.data["status"]["conditions"][0]["status"] == "True";
    let mut awaited = vec![("KeyGrant", keys.end - 1)];
    loop {
        for (kind, n) in awaited.drain(..) {
            while !is_ready(&api(client, kind, Some(n)).get(&format!("n{n}")).await.unwrap()) {
                assert!(started.elapsed() < Duration::from_secs(1200), "{kind} n{n} is not ready");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        let lists = ["KmsKey", "KeyGrant"]
            .map(async |kind| (kind, api(client, kind, None).list(&ListParams::default()).await.unwrap()));
        for (kind, list) in futures::future::join_all(lists).await {
            assert_eq!(list.items.len(), keys.end);
            awaited.extend(
                list.iter()
                    .filter(|object| !is_ready(object))
                    .map(|object| (kind, object.metadata.name.as_ref().unwrap()[1..].parse::<usize>().unwrap())),
            );
        }
        if awaited.is_empty() {
            return seconds;
        }
    }
}

fn operator_peak_mebibytes() -> f64 {
    in_operator("grep VmHWM /proc/1/status").text().split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

/// Every write that the API server has taken but to Leases and the node, and every HSM call but the health check.
fn activity() -> Vec<String> {
    let requests = kubectl("get --raw /metrics").text();
    let is_write = |line: &&str| {
        line.starts_with("apiserver_request_total")
            && ["POST", "PUT", "PATCH", "APPLY", "DELETE"].iter().any(|verb| line.contains(&format!("verb=\"{verb}\"")))
            && !["leases", "nodes"].iter().any(|resource| line.contains(&format!("resource=\"{resource}\"")))
    };
    let operator =
        kubectl(&format!("get --raw /api/v1/namespaces/{RELEASE_NAMESPACE}/services/keyfold:8080/proxy/metrics"))
            .text();
    let hsm_calls =
        operator.lines().filter(|line| line.starts_with("keyfold_hsm_calls_total") && !line.contains("\"check\""));
    requests.lines().filter(is_write).chain(hsm_calls).map(str::to_owned).collect()
}

#[tokio::test]
async fn ten_thousand_keys() {
    drop(own_installation());
    let client = &Client::try_default().await.unwrap();
    stream::iter(0..NAMESPACES).for_each_concurrent(WRITERS, |n| create(client, "Namespace", n, json!({}))).await;
    tokio::time::sleep(Duration::from_secs(10)).await;

    let before = plain_rate(client, 0..BASELINE_WRITES).await;
    let (tenth_seconds, tenth_memory) = (make_keys(client, 0..KEYS / 10).await, operator_peak_mebibytes());
    println!("\n1,000 keys: {tenth_seconds:.1} s, {tenth_memory:.0} MiB");
    let seconds = tenth_seconds + make_keys(client, KEYS / 10..KEYS).await;
    let after = plain_rate(client, BASELINE_WRITES..2 * BASELINE_WRITES).await;
    let at_first = activity();
    let memory = operator_peak_mebibytes();
    let (rate, plain) = (KEYS as f64 / seconds, (before + after) / 2.0);
    println!(
        "10,000 keys: {seconds:.1} s, {memory:.0} MiB: {:.1} and {:.1} times as much",
        seconds / tenth_seconds,
        memory / tenth_memory
    );
    println!(
        "{rate:.0} keys a second; plain writes give {before:.0} before and {after:.0} after; ratio {:.2}",
        rate / plain
    );

    tokio::time::sleep(REST).await;
    let changes = Vec::from_iter(activity().into_iter().filter(|line| !at_first.contains(line)));
    println!("writes and HSM calls in {REST:?} at rest: {changes:?}");
    assert!(rate / plain >= 0.5 && memory < 256.0 && seconds <= 12.0 * tenth_seconds && changes.is_empty());
}

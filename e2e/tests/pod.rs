//! A benchmark: warm calls in pods with the chart's defaults. bench/src/pod.rs measures them.

use std::process::Command;

use keyfold_e2e::{Namespace, Pod, setting, shared_installation};
use keyfold_testkit::{granted_key, project_file};
use serde_json::json;

#[test]
fn a_pod_is_about_as_fast_as_a_plain_process() {
    let _installed = shared_installation();
    let _namespaces = ["full", "summary"].map(|audit| {
        let namespace = Namespace::new(&format!("audit-{audit}"));
        namespace.apply_ready(&granted_key("orders", ""));
        namespace.start(
            Pod::labelled("app").with("metadata/annotations", json!({"keyfold.dev/audit": audit})),
        );
        namespace
    });

    let mut bench = Command::new(project_file("target/release/keyfold-bench"));
    bench.args([&format!("{}/keyfold-agent", setting("BINARIES")), "pod"]);
    assert!(bench.status().expect("`make bench` builds it").success());
}

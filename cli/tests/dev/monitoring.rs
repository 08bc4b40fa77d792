//! The alerts and the dashboard, against promtool and a real scrape.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use keyfold_testkit::wrapped::{key_file, root};
use keyfold_testkit::{Connection, Dev, assert_contains, granted_key, manifest, project_file, run};
use serde_json::json;

use crate::KEYFOLD;
use crate::tokens::start;

/// The most keys that a sidecar names in its labels, as docs/monitoring.md gives it.
const NAMED_KEYS: usize = 256;

fn read(path: &str) -> String {
    fs::read_to_string(project_file(path)).unwrap()
}

fn promtool() -> Command {
    Command::new(project_file("target/tools/promtool"))
}

#[test]
fn promtool_fires_each_alert() {
    let mut test_rules = promtool();
    test_rules
        .args(["test", "rules"])
        .arg(project_file("config/alerts.test.yaml"));
    run(&mut test_rules, b"").expect_success();

    // No alert is left out of those tests, or of the ones with a real Prometheus.
    let alerts = read("config/alerts.yaml");
    let alert_tests = read("config/alerts.test.yaml");
    let real_causes = read("cli/tests/alerts.rs") + &read("e2e/tests/monitoring.rs");
    for line in alerts.lines() {
        if let Some(alert) = line.trim().strip_prefix("- alert: ") {
            assert_contains(&alert_tests, &format!("- alertname: {alert}\n"));

            let takes_days = alert == "KeyfoldRootOlderThanAYear";
            assert!(takes_days || real_causes.contains(alert), "{alert}");
        }
    }

    // The chart ships the same files.
    for file in ["alerts.yaml", "dashboard.json"] {
        let original = read(&format!("config/{file}"));
        let in_chart = read(&format!("charts/keyfold/monitoring/{file}"));
        assert!(original == in_chart, "run `make generate`");
    }
}

#[test]
fn every_metric_of_an_alert_or_panel_is_in_a_real_scrape() {
    let manifests = granted_key("orders", "")
        + &granted_key("old", "")
        + &manifest("RotationPolicy", "all", "selector: {}")
        + &manifest(
            "KeyStore",
            "acme",
            "namespaces: [default], vaultTransit: {address: 'http://127.0.0.1:9', key: a, credentialsSecret: absent}",
        );
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(&manifests);
    let config = json!({
        "softhsm": true,
        "roots": [root("wrapped", &[&key_file(&dev, "a")])],
        "mirror": {"url": format!("file://{}", dev.path("mirror").display())},
    });
    start(&mut dev, config);

    // A series is absent until its first event, so cause each kind of event.
    dev.apply(&(manifests + &manifest("RootRotation", "first", "")));
    dev.await_log("OldRootUnused");
    let encrypted = dev.encrypt("orders", "x").expect_ok();
    dev.decrypt(&encrypted).expect_ok();
    dev.post("/keys/old/schedule-deletion", json!({}))
        .expect_ok();
    assert_eq!(dev.encrypt("old", "x").code(), "KMSInvalidStateException");

    let scrape = String::from_utf8(dev.get("/metrics").expect_bytes()).unwrap();
    run(promtool().args(["check", "metrics"]), scrape.as_bytes()).expect_success();

    let queries = read("config/alerts.yaml") + &read("config/dashboard.json");
    let words = queries.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let prefixes = ["keyfold_", "kms_", "envelope_"];
    let used: BTreeSet<&str> = words
        .filter(|word| prefixes.iter().any(|prefix| word.starts_with(prefix)))
        .collect();
    assert!(used.len() >= 17, "{used:?}");

    let scraped: BTreeSet<&str> = scrape
        .lines()
        .filter_map(|line| line.split(['{', ' ']).next())
        .collect();
    for metric in used {
        assert!(scraped.contains(metric), "{metric}");
    }

    assert_contains(
        &scrape,
        "kms_decrypt_requests_total{environment=\"default\",key_alias=\"default:orders\",\
         result=\"ok\"} 1",
    );
    assert_contains(
        &scrape,
        r#"kms_api_errors_total{error_code="KMSInvalidStateException",key_alias="default:old"} 1"#,
    );
    assert_contains(&scrape, "keyfold_unlocked_key_pages 0");
}

#[test]
fn labels_stay_bounded_whatever_callers_ask_for() {
    let manifests: String = (0..260)
        .map(|n| granted_key(&format!("k{n}"), ""))
        .collect();
    let dev = Dev::with(KEYFOLD, &manifests);

    // More keys than a sidecar names, and then keys that do not exist.
    let mut socket = Connection::open(&dev.socket());
    for n in 0..600 {
        socket.post(&format!("/keys/k{n}/generate-data-key"), json!({}));
    }

    let scrape = String::from_utf8(dev.get("/metrics").expect_bytes()).unwrap();
    let series = scrape
        .lines()
        .filter(|line| line.starts_with("kms_encrypt_requests_total"));
    assert_eq!(series.count(), NAMED_KEYS + ["other", "unknown"].len());
}

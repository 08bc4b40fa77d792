//! Each shipped alert fires in a real Prometheus, from its real cause and after its real delay.
//!
//! The tests mostly wait, so `make alerts` runs them all at once. The alerts about replicas and
//! sidecars need a cluster, and are in `e2e/tests/monitoring.rs`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use keyfold_testkit::mirror::Install;
use keyfold_testkit::prometheus::Prometheus;
use keyfold_testkit::proxy::Mode;
use keyfold_testkit::tenant::Tenant;
use keyfold_testkit::tokens::{faulty_hsm, inject, start, with_tokens};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::wrapped::{edit_header, key_file, protected_by, read_json};
use keyfold_testkit::{Connection, Dev, granted_key, manifest, under_load};
use rustix::process::Signal;
use serde_json::{Value, json};

const KEYFOLD: &str = env!("CARGO_BIN_EXE_keyfold");

fn watched(manifests: &str) -> (Dev, Prometheus) {
    let dev = Dev::with(KEYFOLD, manifests);
    let prometheus = Prometheus::watching(&dev);
    (dev, prometheus)
}

fn edit_a_version(dev: &Dev, edit: impl FnOnce(&mut Value)) {
    let mut files = dev.records().into_iter();
    let file = files
        .find(|file| file.to_string_lossy().ends_with("-v1.json"))
        .unwrap();

    let mut secret = read_json(&file);
    edit_header(&mut secret, edit);
    fs::write(file, secret.to_string()).unwrap();
}

#[test]
fn a_call_without_a_grant() {
    let (dev, prometheus) = watched(&manifest("KmsKey", "orders", ""));
    prometheus.assert_fires(&["KeyfoldAccessDenied"], || {
        drop(dev.encrypt("orders", "x"))
    });
}

#[test]
fn a_call_to_a_key_that_is_pending_deletion() {
    let (dev, prometheus) = watched(&granted_key("orders", ""));
    dev.post("/keys/orders/schedule-deletion", json!({}))
        .expect_ok();

    prometheus.assert_fires(&["KeyfoldKeyPendingDeletionUsed"], || {
        dev.encrypt("orders", "x");
    });
}

#[test]
fn keys_in_many_new_namespaces() {
    let (dev, prometheus) = watched(&granted_key("orders", ""));
    let key_in = |n| manifest("KmsKey", &format!("orders, namespace: team-{n}"), "");

    prometheus.assert_fires(&["KeyfoldRootUseSpike"], || {
        dev.apply(&String::from_iter((0..150).map(key_in)));
    });
}

#[test]
fn the_default_token_and_no_recovery_key() {
    let (_dev, prometheus) = watched(&granted_key("orders", ""));
    prometheus.assert_fires(&["KeyfoldRootLossNotSurvived"], || {});
}

#[test]
fn an_hsm_that_is_unplugged() {
    let every_minute = manifest(
        "RotationPolicy",
        "all",
        "selector: {}, period: 1m, activationDelay: 0s",
    );
    let mut dev = with_tokens(
        KEYFOLD,
        &["a"],
        &(granted_key("orders", "") + &every_minute),
    );
    start(&mut dev, json!({"hsms": [faulty_hsm("a")]}));
    let prometheus = Prometheus::watching(&dev);

    inject(&dev, "removed");
    let keep_trying = || {
        dev.encrypt("orders", "x");
        sleep(Duration::from_secs(5));
    };
    under_load(&[&keep_trying], || {
        let alerts = [
            "KeyfoldHsmDown",
            "KeyfoldRotationOverdue",
            "KeyfoldLeaseRenewalFailing",
        ];
        prometheus.assert_fires(&alerts, || {});
    });
}

#[test]
fn a_protector_whose_key_is_gone() {
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(&granted_key("orders", ""));
    let config = protected_by(&[&key_file(&dev, "a"), &key_file(&dev, "b")]);
    start(&mut dev, config);

    Prometheus::watching(&dev).assert_fires(&["KeyfoldProtectorDown"], || {
        fs::remove_file(dev.path("a.key")).unwrap();
    });
}

#[test]
fn a_damaged_record_in_a_root_rotation() {
    let key = granted_key("orders", "");
    let (dev, prometheus) = watched(&key);

    prometheus.assert_fires(&["KeyfoldRootRewrapStalled"], || {
        edit_a_version(&dev, |header| header["content"]["name"] = "other".into());
        dev.await_log("RecordDamaged");
        dev.apply(&(key + &manifest("RootRotation", "first", "")));
    });
}

#[test]
fn a_record_of_a_newer_release() {
    let (dev, prometheus) = watched(&granted_key("orders", ""));
    prometheus.assert_fires(&["KeyfoldRecordsNeedNewerRelease"], || {
        edit_a_version(&dev, |header| header["format"] = 3.into());
    });
}

#[test]
fn a_rewrap_whose_sidecar_hangs() {
    let dev = Dev::with(KEYFOLD, &(granted_key("old", "") + &granted_key("new", "")));
    let envelope = dev.keyfold(&["seal", "old"], b"precious").expect_bytes();
    fs::create_dir(dev.path("files")).unwrap();
    for n in 0..5000 {
        fs::write(dev.path(&format!("files/{n}")), &envelope).unwrap();
    }

    let arguments = "rewrap --from old --to new --metrics 127.0.0.1:0 files";
    let mut command = dev.command(&Vec::from_iter(arguments.split(' ')));
    let mut rewrap = command.stderr(Stdio::piped()).spawn().unwrap();

    // The first line of its error output has the URL of its metrics.
    let mut lines = BufReader::new(rewrap.stderr.as_mut().unwrap()).lines();
    let announcement = lines.next().unwrap().unwrap();
    dev.signal(Signal::STOP);

    let prometheus = Prometheus::watching_address(announcement.split('/').nth(2).unwrap());
    prometheus.assert_fires(&["KeyfoldDataKeyRewrapStalled"], || {});

    rewrap.kill().unwrap();
    rewrap.wait().unwrap();
}

#[test]
fn a_mirror_that_is_unmounted() {
    let install = Install::in_folder(KEYFOLD);
    let leader = install.start(&granted_key("orders", "caching: Never"), json!({}));
    let prometheus = Prometheus::watching(&leader);

    let alerts = [
        "KeyfoldMirrorFailing",
        "KeyfoldMirrorBehind",
        "KeyfoldAuditStoreIncomplete",
    ];
    prometheus.assert_fires(&alerts, || {
        fs::rename(install.path(""), leader.path("unmounted")).unwrap();
        leader.apply(&granted_key(
            "orders",
            "caching: Never, description: changed",
        ));

        // Long contexts give the operator more audit lines than may wait for the mirror.
        let mut socket = Connection::open(&leader.socket());
        for _ in 0..6000 {
            let request = json!({"context": {"a": "x".repeat(8000)}});
            socket.post("/keys/orders/generate-data-key", request);
        }
    });
}

#[test]
fn a_follower_that_loses_its_mirror() {
    let install = Install::in_folder(KEYFOLD);
    install.start(&granted_key("orders", ""), json!({})).stop();
    let follower = install.start(&granted_key("orders", ""), json!({"follow": true}));

    Prometheus::watching(&follower).assert_fires(&["KeyfoldFollowerStale"], || {
        fs::rename(install.path(""), follower.path("unmounted")).unwrap();
    });
}

#[test]
fn a_damaged_object_in_the_mirror() {
    let install = Install::in_folder(KEYFOLD);
    install.start(&granted_key("orders", ""), json!({})).stop();
    fs::write(
        install.path(&install.object(&["keys/default/orders"])),
        "{}",
    )
    .unwrap();

    let mut follower = install.site("");
    start(&mut follower, install.config(json!({"follow": true})));
    Prometheus::watching(&follower).assert_fires(&["KeyfoldMirrorObjectRefused"], || {});
}

#[test]
fn a_mirror_that_another_site_takes_over() {
    let install = Install::in_folder(KEYFOLD);
    let leader = install.start(&granted_key("orders", ""), json!({}));

    Prometheus::watching(&leader).assert_fires(&["KeyfoldMirrorNotOurs"], || {
        install.start(&granted_key("orders", ""), json!({"takeOver": "today"}));
    });
}

#[test]
fn a_tenant_who_revokes_and_one_whose_vault_hangs() {
    let vault = Vault::start();
    let [acme, globex] = ["acme", "globex"].map(|name| Tenant::new(&vault, name));
    let keys = granted_key("a", "keyStore: acme") + &granted_key("g", "keyStore: globex");
    let (_dev, prometheus) = watched(&(acme.manifests() + &globex.manifests() + &keys));

    prometheus.assert_fires(
        &["KeyfoldKeyStoreRefusing", "KeyfoldKeyStoreUnavailable"],
        || {
            acme.revoke();
            globex.proxy.set(Mode::Hang);
        },
    );
}

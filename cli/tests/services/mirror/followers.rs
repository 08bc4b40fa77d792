//! A second region: it has the leader's keys, and can take its place.

use std::sync::Mutex;
use std::time::Instant;

use keyfold_testkit::mirror::{Install, await_condition, await_mirror, await_role};
use keyfold_testkit::proxy::Mode;
use keyfold_testkit::seaweed::{READER, Seaweed};
use keyfold_testkit::tokens::{restart, start};
use keyfold_testkit::{
    Connection, Dev, assert_contains, base64, becomes, granted_key, under_load, usable_key,
};
use serde_json::{Value, json};

use super::{assert_decrypts, behind_proxy, calls, install_on};

/// Starts a follower that may only read the bucket.
fn follow(install: &Install, manifests: &str, mut mirror: Value) -> Dev {
    let mut dev = install.site(manifests);
    dev.environment.push(("AWS_ACCESS_KEY_ID", READER.into()));
    mirror["follow"] = true.into();
    start(&mut dev, install.config(mirror));
    dev
}

#[test]
fn what_one_side_encrypts_the_other_decrypts_at_once_under_rotation_and_load() {
    let seaweed = Seaweed::shared();
    let install = install_on(&seaweed, "both");
    let first = granted_key("orders", "") + &granted_key("remote", "caching: Never");
    let later = granted_key("new", "")
        + &usable_key("signer", "keySpec: ECC_P256")
        + &usable_key("mac", "keySpec: HMAC_256");
    let all = first.clone() + &later;

    // With so few polls, only asking on demand can be in time.
    let leader = install.start(&first, json!({}));
    let follower = follow(&install, &all, json!({"pollInterval": "30s"}));

    let versions = Mutex::new(std::collections::BTreeSet::new());
    let exchange = |from: &Dev, to: &Dev| {
        let [mut from, mut to] = [from, to].map(|dev| Connection::open(&dev.socket()));
        for key in ["orders", "remote"].repeat(10) {
            let encrypted = from
                .post(
                    &format!("/keys/{key}/encrypt"),
                    json!({"plaintext": base64("x")}),
                )
                .expect_ok();
            to.post("/decrypt", json!({"ciphertext": encrypted["ciphertext"]}))
                .expect_ok();
            versions
                .lock()
                .unwrap()
                .insert((key, encrypted["version"].as_u64()));
        }
    };
    under_load(
        &[&|| exchange(&leader, &follower), &|| {
            exchange(&follower, &leader)
        }],
        || {
            for key in ["orders", "remote"].repeat(15) {
                leader
                    .post(&format!("/keys/{key}/rotate"), json!({}))
                    .expect_ok();
                assert_decrypts(&follower, &leader.encrypt(key, "x").expect_ok());
            }
        },
    );
    assert!(versions.into_inner().unwrap().len() > 10);

    // A new key is asked for by its id, and a signature or a MAC names no version at all.
    leader.apply(&all);
    for key in ["new", "signer", "mac"] {
        await_condition(&leader, key, "Ready", "Available");
    }
    assert_decrypts(&follower, &leader.encrypt("new", "x").expect_ok());

    for (key, make, check, field) in [
        ("signer", "sign", "verify", "signature"),
        ("mac", "generate-mac", "verify-mac", "mac"),
    ]
    .repeat(2)
    {
        leader
            .post(&format!("/keys/{key}/rotate"), json!({}))
            .expect_ok();
        let made = leader
            .post(
                &format!("/keys/{key}/{make}"),
                json!({"message": base64("x")}),
            )
            .expect_ok();

        let path = format!("/keys/{key}/{check}");
        follower
            .post(&path, json!({"message": base64("x"), field: made[field]}))
            .expect_ok();
        assert_contains(
            &follower
                .post(&path, json!({"message": base64("y"), field: made[field]}))
                .code(),
            "KMSInvalid",
        );
    }

    follower
        .post("/keys/orders/rotate", json!({}))
        .assert_error("KMSInvalidStateException", "follows the mirror");
    assert_eq!(calls(&follower, "write") + calls(&follower, "delete"), 0.0);
}

#[test]
fn a_destruction_reaches_the_follower_and_takes_the_material_out_of_the_bucket() {
    let seaweed = Seaweed::shared();
    let install = install_on(&seaweed, "destroyed");
    let manifests = granted_key("orders", "") + &granted_key("other", "");
    let leader = install.start(&manifests, json!({}));
    leader.post("/keys/orders/rotate", json!({})).expect_ok();
    let [doomed, spared] = ["orders", "other"].map(|key| leader.encrypt(key, "x").expect_ok());

    let follower = follow(&install, &manifests, json!({"pollInterval": "5s"}));
    assert_decrypts(&follower, &doomed);

    leader
        .post("/keys/orders/schedule-deletion", json!({"window_days": 7}))
        .expect_ok();
    install.end_countdown(&leader);
    await_condition(&leader, "orders", "Ready", "Destroyed");
    let destroyed_at = Instant::now();

    let versions = |dev: &Dev| {
        dev.headers()
            .iter()
            .filter(|header| header["content"]["kind"] == "KeyVersion")
            .count()
    };
    becomes(1, || versions(&follower));
    println!(
        "the destruction reached the follower in {:?}",
        destroyed_at.elapsed()
    );
    follower
        .decrypt(&doomed)
        .assert_error("KMSInvalidStateException", "is destroyed");
    assert_decrypts(&follower, &spared);

    await_mirror(&leader);
    let listing = seaweed
        .call("GET", "?list-type=2&prefix=destroyed", b"")
        .unwrap();
    assert_contains(&listing, "keys/default/orders/destroyed/");
    assert_contains(&listing, spared["key_id"].as_str().unwrap());
    assert!(
        !listing.contains(doomed["key_id"].as_str().unwrap()),
        "{listing}"
    );
}

#[test]
fn a_promoted_follower_rotates_and_the_old_leader_stops_writing() {
    let seaweed = Seaweed::shared();
    let install = install_on(&seaweed, "promoted");
    let manifests = granted_key("orders", "");
    let (proxy, mirror) = behind_proxy(&seaweed, "promoted");

    let mut east = install.start(&manifests, mirror.clone());
    let mut west = install.start(&manifests, json!({"follow": true}));
    east.post("/keys/orders/rotate", json!({})).expect_ok();
    let from_east = east.encrypt("orders", "x").expect_ok();

    // The old leader is only cut off, and goes on serving with a rotation that waits.
    proxy.set(Mode::HangUp);
    east.apply(&granted_key("orders", "rotationRequest: east"));
    await_condition(&east, "orders", "Ready", "AwaitingMirror");

    restart(
        &mut west,
        install.config(json!({"follow": false, "takeOver": "west"})),
    );
    await_role(&west, "leader");
    assert_eq!(
        west.post("/keys/orders/rotate", json!({})).expect_ok()["current_version"],
        3
    );
    let from_west = west.encrypt("orders", "x").expect_ok();
    assert_decrypts(&west, &from_east);

    proxy.set(Mode::Pass);
    await_role(&east, "displaced");
    assert_contains(
        &await_condition(&east, "orders", "Mirrored", "TakenOver"),
        "another cluster writes the mirror",
    );

    // Until it has read the journal, it may store an object that no entry will name.
    await_condition(&east, "orders", "Ready", "AdoptOnly");
    let writes = calls(&east, "write");
    assert_decrypts(&east, &from_west);
    await_mirror(&east);
    assert_eq!(calls(&east, "write"), writes);
    assert_eq!(
        east.status("orders")["versions"].as_array().unwrap().len(),
        3
    );

    // Going back takes a new value, and the value that is spent does not take the prefix again.
    restart(&mut east, install.config(json!({"takeOver": "east"})));
    await_role(&east, "leader");
    await_role(&west, "displaced");
    restart(&mut west, install.config(json!({"takeOver": "west"})));
    await_role(&west, "displaced");

    becomes(json!(4), || east.status("orders")["currentVersion"].take());
    assert_decrypts(&west, &east.encrypt("orders", "x").expect_ok());
}

#[test]
fn a_follower_that_is_cut_off_serves_on_and_says_so() {
    let seaweed = Seaweed::shared();
    let install = install_on(&seaweed, "stale");
    let manifests = granted_key("orders", "");
    let leader = install.start(&manifests, json!({}));
    let old = leader.encrypt("orders", "x").expect_ok();

    let (proxy, mirror) = behind_proxy(&seaweed, "stale");
    let follower = follow(&install, &manifests, mirror);
    await_condition(&follower, "orders", "Mirrored", "Following");

    proxy.set(Mode::HangUp);
    leader.post("/keys/orders/rotate", json!({})).expect_ok();
    let new = leader.encrypt("orders", "x").expect_ok();

    assert_contains(
        &await_condition(&follower, "orders", "Mirrored", "Stale"),
        "has not been read for over 12 seconds",
    );
    assert_decrypts(&follower, &old);
    follower
        .decrypt(&new)
        .assert_error("KeyUnavailableException", "yet to come from the mirror");

    proxy.set(Mode::Pass);
    await_condition(&follower, "orders", "Mirrored", "Following");
    assert_decrypts(&follower, &new);
}

#[test]
fn at_rest_a_leader_writes_nothing_and_a_poll_is_two_reads_however_many_keys_there_are() {
    let seaweed = Seaweed::shared();

    for keys in [2, 200] {
        let install = install_on(&seaweed, &format!("rest-{keys}"));
        let manifests: String = (0..keys)
            .map(|number| granted_key(&format!("k{number}"), ""))
            .collect();
        let leader = install.start(&manifests, json!({}));
        let follower = install.start("", json!({"follow": true}));
        assert_eq!(follower.records().len(), leader.records().len());

        let counts = || {
            [&leader, &follower]
                .map(|dev| ["read", "write", "delete", "list"].map(|call| calls(dev, call)))
        };
        let polled_at = || follower.metric("keyfold_mirror_last_read_timestamp_seconds");
        let (before, began) = (counts(), polled_at());
        becomes(true, || polled_at() >= began + 3.0);
        let (after, seconds) = (counts(), polled_at() - began);

        // There is at most a poll a second, and one may be under way at either end.
        for (before, after) in before.iter().zip(after) {
            assert!(
                after[0] - before[0] <= 2.0 * (seconds + 2.0),
                "{before:?} {after:?}"
            );
            assert_eq!(after[1..], before[1..]);
        }
    }
}

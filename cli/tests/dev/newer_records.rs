//! Records that a later release wrote, as this one would meet them after a rollback.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use keyfold_testkit::mirror::await_condition;
use keyfold_testkit::wrapped::{edit_header, read_json};
use keyfold_testkit::{Dev, assert_contains, becomes, granted_key, header_of, manifest};
use serde_json::Value;

use crate::KEYFOLD;

/// What a later release may put in a header: a new format, kind of record or kind of key.
const NOVELTIES: [fn(&mut Value); 3] = [
    |header| header["format"] = 3.into(),
    |header| header["content"]["kind"] = "FromTheFuture".into(),
    |header| *header.pointer_mut("/content/keySpec").unwrap() = "AES_512".into(),
];

fn keys(spec: &str) -> String {
    granted_key("newer", spec) + &granted_key("plain", spec)
}

fn record_files(dev: &Dev) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = fs::read_dir(dev.path("data/records")).unwrap().flatten();
    files
        .map(|file| (file.path(), fs::read(file.path()).unwrap()))
        .collect()
}

/// Edits the version of the key `newer`, and returns its file with the contents that it had.
fn make_newer(dev: &Dev, novelty: fn(&mut Value)) -> (PathBuf, Vec<u8>) {
    let is_newer = |file: &PathBuf| header_of(&read_json(file))["content"]["name"] == "newer";
    let file = dev.records().into_iter().find(is_newer).unwrap();
    let original = fs::read(&file).unwrap();

    let mut secret = read_json(&file);
    edit_header(&mut secret, novelty);
    fs::write(&file, secret.to_string()).unwrap();
    (file, original)
}

#[test]
fn a_newer_record_is_named_and_no_record_changes_until_it_can_be_read() {
    for novelty in NOVELTIES {
        let mut dev = Dev::with(KEYFOLD, &keys(""));
        let encrypted = dev.encrypt("plain", "x").expect_ok();
        dev.stop();
        let (file, original) = make_newer(&dev, novelty);
        let before = record_files(&dev);

        let more = granted_key("added", "") + &manifest("RootRotation", "first", "");
        dev.apply(&(keys("rotationRequest: now") + &more));
        dev.start(&[]);
        for key in ["newer", "plain", "added"] {
            let message = await_condition(&dev, key, "Ready", "NeedsNewerRelease");
            assert_contains(&message, "Do not remove it; go back to the newer release");
        }
        dev.await_log(r#"RootRotation first reason="NeedsNewerRelease""#);
        assert_eq!(dev.metric("keyfold_records_of_newer_release"), 1.0);

        // The keys that this release can read still serve.
        dev.decrypt(&encrypted).expect_ok();
        dev.encrypt("plain", "x").expect_ok();
        assert_eq!(dev.encrypt("newer", "x").code(), "KeyUnavailableException");

        let examined = dev.keyfold(&["doctor", "--data", "data", "--quick"], b"");
        let examined = examined.result().unwrap_err();
        assert_contains(&examined, "needs a newer release");
        assert!(!examined.contains("it has no record"), "{examined}");
        assert_eq!(record_files(&dev), before);

        fs::write(file, original).unwrap();
        for key in ["newer", "plain"] {
            becomes(2, || dev.encrypt(key, "x").json["version"].clone());
        }
    }
}

#[test]
fn a_backup_with_a_newer_record_restores_nothing() {
    let mut dev = Dev::with(KEYFOLD, &keys(""));
    dev.stop();
    make_newer(&dev, NOVELTIES[0]);

    let backup = dev.keyfold(&["backup", "--data", "data", "-o", "backup.json"], b"");
    assert_contains(&backup.expect_failure(), "the backup has every record");
    fs::remove_dir_all(dev.path("data/records")).unwrap();

    let restore = dev.keyfold(&["restore", "backup.json", "--data", "data"], b"");
    assert_contains(
        &restore.expect_failure(),
        "it has format 3, which needs a newer release",
    );
    assert_eq!(record_files(&dev), BTreeMap::new());
}

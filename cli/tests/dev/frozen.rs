//! Samples of each stored format. They stand for users' data: never regenerate them, and add to them for a new format.

use std::fs;
use std::process::Command;

use keyfold_testkit::{Dev, base64, project_file, run};
use serde_json::json;

use crate::KEYFOLD;

#[test]
fn a_data_folder_a_ciphertext_and_an_envelope_of_format_1_open() {
    let mut dev = Dev::new(KEYFOLD);
    run(Command::new("cp").arg("-R").arg(project_file("cli/tests/frozen/format-1/.")).arg(dev.path("")), b"").text();
    dev.start(&[]);
    let read = |name| fs::read(dev.path(name)).unwrap();

    let ciphertext = json!({"ciphertext": base64(read("ciphertext")), "context": {"tenant": "acmé", "note": ""}});
    let decrypted = dev.post("/keys/orders/decrypt", ciphertext).ok();
    assert_eq!((&decrypted["plaintext"], &decrypted["version"]), (&json!(base64("frozen")), &json!(1)));
    assert!(dev.call("POST", "/open?context.tenant=acme", &read("envelope")).bytes() == b"frozen\n".repeat(10_000));
    assert_eq!(dev.encrypt("plain", "x").ok()["version"], 2);
    assert_eq!(dev.records().len(), 3);
}

#[test]
fn a_backup_with_imported_and_hsm_keys_under_a_rotated_root_opens() {
    let mut dev = Dev::new(KEYFOLD);
    run(Command::new("cp").arg("-R").arg(project_file("cli/tests/frozen/backup-1/.")).arg(dev.path("")), b"").text();
    dev.start(&["--backup", "backup.json"]);
    for key in ["inside", "imported"] {
        let ciphertext = base64(fs::read(dev.path(&format!("{key}.ciphertext"))).unwrap());
        assert_eq!(
            dev.post("/decrypt", json!({"ciphertext": ciphertext, "context": {"a": "b"}})).ok()["plaintext"],
            base64("frozen")
        );
    }
    assert_eq!(dev.records().len(), 3);
}

#[test]
fn an_audit_log_of_format_1_verifies() {
    let mut verify = Command::new(KEYFOLD);
    verify
        .args(["audit", "verify", "--keys", "audit.keys", "audit.log"])
        .current_dir(project_file("cli/tests/frozen/audit-1"));
    keyfold_testkit::assert_contains(&run(&mut verify, b"").text(), "of the agent: lines 1 to 3; signed up to line 2");
}

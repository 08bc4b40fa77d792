//! The `keyfold` command's files, messages and exit codes.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use keyfold_testkit::{Dev, assert_contains, becomes, granted_key, manifest, run};
use rustix::process::{Pid, Signal, kill_process};

use crate::{
    EXIT_DAMAGED, EXIT_DENIED, EXIT_FAILURE, EXIT_NO_SUCH_KEY, EXIT_UNAVAILABLE, EXIT_USAGE,
    KEYFOLD, random_bytes,
};

fn files_in(dev: &Dev, folder: &str) -> Vec<String> {
    fs::read_dir(dev.path(folder))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

#[test]
fn a_failed_or_interrupted_open_leaves_no_file_and_spares_an_old_one() {
    let dev = Dev::with(KEYFOLD, &granted_key("orders", ""));
    let envelope = dev
        .keyfold(&["seal", "orders"], &random_bytes(3 << 20))
        .expect_bytes();
    let cut = &envelope[..envelope.len() - 1];
    fs::create_dir(dev.path("out")).unwrap();

    let failed = dev.keyfold(&["open", "-o", "out/file"], cut);
    assert_eq!(failed.code, Some(EXIT_DAMAGED));
    assert_eq!(files_in(&dev, "out"), [""; 0]);

    // The input is held open, so the command is still at work when it is interrupted.
    let mut open = dev
        .command(&["open", "-o", "out/file"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = open.stdin.take().unwrap();
    input.write_all(cut).unwrap();
    becomes(1, || files_in(&dev, "out").len());

    kill_process(Pid::from_child(&open), Signal::INT).unwrap();
    assert!(!open.wait().unwrap().success());
    assert_eq!(files_in(&dev, "out"), [""; 0]);

    fs::write(dev.path("out/file"), "precious").unwrap();
    dev.keyfold(&["open", "-o", "out/file"], cut)
        .expect_failure();
    assert_eq!(fs::read(dev.path("out/file")).unwrap(), b"precious");
}

#[test]
fn a_file_of_any_length_can_be_sealed_and_opened_in_place() {
    let dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    for length in [0, 1, 65536, 1_000_000] {
        fs::write(dev.path("file"), random_bytes(length)).unwrap();

        dev.keyfold(
            &[
                "seal",
                "orders",
                "-i",
                "file",
                "-o",
                "file",
                "--context",
                "a=b=c d&é",
            ],
            b"",
        )
        .expect_bytes();
        let envelope = fs::read(dev.path("file")).unwrap();

        // The same context, as a query string spells it.
        let opened = dev.call("POST", "/open?context.a=b%3Dc+d%26%C3%A9", &envelope);
        assert!(opened.expect_bytes() == random_bytes(length));

        dev.keyfold(
            &["open", "-i", "file", "-o", "file", "--context", "a=b=c d&é"],
            b"",
        )
        .expect_bytes();
        assert!(fs::read(dev.path("file")).unwrap() == random_bytes(length));
    }
}

#[test]
fn failures_have_their_own_exit_codes_and_name_the_cause() {
    let manifests = granted_key("orders", "") + &manifest("KmsKey", "private", "");
    let dev = Dev::with(KEYFOLD, &manifests);
    let long_path = "s".repeat(120);

    let failures = [
        (
            &["seal", "orders", "-i", "nowhere"][..],
            EXIT_FAILURE,
            "cannot read nowhere",
        ),
        (
            &["seal", "orders", "-i", "manifests", "-o", "sealed"],
            EXIT_FAILURE,
            "cannot read manifests",
        ),
        (
            &["seal", "orders", "-o", "nowhere/file"],
            EXIT_FAILURE,
            "cannot write nowhere/file",
        ),
        (
            &["seal", "orders", "--context", "tenant"],
            EXIT_USAGE,
            "it has no =",
        ),
        (&["seal", "private"], EXIT_DENIED, "has no grant"),
        (&["open"], EXIT_DAMAGED, "not a Keyfold envelope"),
        (
            &["open", "--socket", "nowhere"],
            EXIT_UNAVAILABLE,
            "Start `keyfold dev`",
        ),
        (&["seal", "ordres"], EXIT_NO_SUCH_KEY, "no key ordres"),
        (
            &["dev", "--data", "data"],
            EXIT_FAILURE,
            "another keyfold is using data",
        ),
        (
            &["dev", "--data", "other"],
            EXIT_FAILURE,
            "another process is serving",
        ),
        (
            &["dev", "--data", "other", "--socket", "log"],
            EXIT_FAILURE,
            "log exists and is not a socket",
        ),
        (
            &["dev", "--data", "other", "--socket", &long_path],
            EXIT_FAILURE,
            "limit of 107 bytes",
        ),
        (
            &["dev", "--data", "other", "-f", "nowhere"],
            EXIT_FAILURE,
            "cannot read nowhere",
        ),
    ];
    for (arguments, code, cause) in failures {
        let ran = dev.keyfold(arguments, b"text");
        assert_contains(&ran.stderr, cause);
        assert_eq!(ran.code, Some(code), "{arguments:?}");
    }

    assert!(!dev.path("sealed").exists());
    dev.encrypt("orders", "still serving").expect_ok();
}

#[test]
fn without_softhsm_it_names_the_install_command() {
    let dev = Dev::new(KEYFOLD);
    let mut command = dev.command(&["dev", "--data", "data"]);
    command.env("KEYFOLD_SOFTHSM_MODULE", "/nowhere.so");

    let failure = run(&mut command, b"").expect_failure();

    assert_contains(&failure, "sudo apt-get install softhsm2");
}

#[test]
fn a_closed_terminal_leaves_no_partial_file_and_nohup_still_protects_a_command() {
    let dev = Dev::with(KEYFOLD, &granted_key("orders", ""));
    fs::create_dir(dev.path("out")).unwrap();

    for (disposition, files) in [
        ("--default-signal=HUP", &[][..]),
        ("--ignore-signal=HUP", &["file"]),
    ] {
        let mut seal = std::process::Command::new("env")
            .args([
                disposition,
                KEYFOLD,
                "seal",
                "orders",
                "--socket",
                &dev.socket(),
                "-o",
            ])
            .arg(dev.path("out/file"))
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        becomes(1, || files_in(&dev, "out").len());

        kill_process(Pid::from_child(&seal), Signal::HUP).unwrap();
        let _input = seal.stdin.take().filter(|_| files.is_empty());
        assert_eq!(seal.wait().unwrap().success(), !files.is_empty());
        assert_eq!(files_in(&dev, "out"), files);
    }
}

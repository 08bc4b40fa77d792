//! The `keyfold` command for each route, the OpenAPI document, and the examples that need no
//! compiler.

use std::fs;
use std::process::Command;

use keyfold_testkit::{Dev, assert_contains, project_file, python, run, usable_key};
use serde_json::Value;

use crate::{EXIT_NO_SUCH_KEY, EXIT_UNAVAILABLE, EXIT_USAGE, KEYFOLD, random_bytes};

/// Runs a `keyfold` command that must succeed, and gives its output.
fn cli(dev: &Dev, arguments: &str, input: &[u8]) -> String {
    dev.keyfold(&Vec::from_iter(arguments.split(' ')), input)
        .expect_success()
}

fn as_json(dev: &Dev, arguments: &str) -> Value {
    serde_json::from_str(&cli(dev, &format!("{arguments} --output json"), b"")).unwrap()
}

#[test]
fn each_command_has_an_example_and_is_completed() {
    let dev = Dev::new(KEYFOLD);
    let help = cli(&dev, "--help", b"");
    let completions = cli(&dev, "completions bash", b"");

    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert!(commands.len() > 35, "{help}");

    for command in commands {
        let help = cli(&dev, &format!("{command} --help"), b"");
        let Some((_, example)) = help.split_once("Example:\n") else {
            panic!("{help}")
        };
        assert_contains(example, &format!("keyfold {command}"));
        assert_contains(&completions, &format!("keyfold,{command})"));
    }
}

#[test]
fn a_key_is_managed_and_used_by_commands_alone() {
    let dev = Dev::with(KEYFOLD, &usable_key("declared", ""));

    // The description is the escape code that clears a terminal, and must not be printed as it is.
    cli(
        &dev,
        "create orders --alias now --tag team=pay --description \u{1b}[2J",
        b"",
    );
    let table = cli(&dev, "list", b"");
    let last_row = table.lines().last().unwrap();
    assert_eq!(
        last_row.split_whitespace().collect::<Vec<_>>(),
        [
            "default",
            "orders",
            "AES_256",
            "ENCRYPT_DECRYPT",
            "KMS",
            "ENABLED",
            "1",
            "now"
        ]
    );
    assert_contains(&cli(&dev, "describe alias/now", b""), r"\u{1b}[2J");

    // A ciphertext moves to the next version.
    let ciphertext = cli(&dev, "encrypt orders --context a=b", b"secret");
    assert_eq!(as_json(&dev, "rotate orders")["current_version"], 2);
    let moved = cli(
        &dev,
        "re-encrypt orders --source-context a=b",
        ciphertext.as_bytes(),
    );
    assert_eq!(cli(&dev, "decrypt", moved.as_bytes()), "secret");
    assert_contains(
        &cli(&dev, "inspect", moved.as_bytes()),
        as_json(&dev, "describe orders")["current_version_id"]
            .as_str()
            .unwrap(),
    );

    // Data keys, pairs, derived keys and random bytes.
    let data_key = as_json(&dev, "generate-data-key orders --bytes 16");
    assert_eq!(
        dev.decrypt(&data_key).expect_ok()["plaintext"],
        data_key["plaintext"]
    );
    assert_contains(
        &cli(&dev, "generate-data-key-pair orders --spec ED25519", b""),
        "public_key",
    );
    assert_eq!(
        cli(&dev, "derive-key orders user-7 --version 1", b"").trim(),
        as_json(&dev, "derive-key orders user-7 --version 1")["plaintext"]
    );
    assert_eq!(cli(&dev, "random --bytes 3", b"").len(), 5);

    // A batch with an item that fails exits with that item's code.
    let batch = dev.keyfold(
        &["batch"],
        br#"{"items": [{"operation": "random"}, {"operation": "encapsulate", "key": "orders"}]}"#,
    );
    assert_eq!(batch.code, Some(EXIT_USAGE));
    assert_contains(
        &String::from_utf8_lossy(&batch.stdout),
        "2  code=InvalidKeyUsageException",
    );

    cli(&dev, "create kem --spec ML_KEM_768", b"");
    let encapsulated = as_json(&dev, "encapsulate kem");
    let ciphertext = encapsulated["ciphertext"].as_str().unwrap();
    let decapsulated = cli(&dev, "decapsulate kem", ciphertext.as_bytes());
    assert_eq!(decapsulated.trim(), encapsulated["shared_secret"]);

    // openssl verifies the signature of a file that is too long to send as a message.
    cli(&dev, "create releases --spec ECC_P384", b"");
    fs::write(dev.path("large"), random_bytes(300_000)).unwrap();
    cli(&dev, "sign releases -i large -o large.sig", b"");
    cli(&dev, "public-key releases -o releases.pem", b"");
    let mut openssl = Command::new("openssl");
    openssl
        .args(["dgst", "-sha384", "-verify", "releases.pem"])
        .args(["-signature", "large.sig", "large"])
        .current_dir(dev.path(""));
    run(&mut openssl, b"").expect_success();
    assert_contains(&cli(&dev, "check releases", b""), "Sign ");

    // A grant is in the tree until it is revoked.
    cli(
        &dev,
        "grant orders Decrypt --to shop:api --name reader --context tenant=acme",
        b"",
    );
    let tree = cli(&dev, "tree --data data", b"");
    for line in [
        "root keyfold-default-main-1",
        "└── domain default",
        "├── key default:orders",
        "── version 2",
        "grant reader  (shop:api may Decrypt within subset=tenant=acme)",
        "grant declared",
    ] {
        assert_contains(&tree, line);
    }
    cli(&dev, "revoke orders reader", b"");
    let tree = as_json(&dev, "tree --data data");
    assert!(!tree.to_string().contains("reader"));

    let states = ["disable", "enable", "schedule-deletion", "cancel-deletion"]
        .map(|verb| as_json(&dev, &format!("{verb} orders"))["state"].take());
    assert_eq!(
        states,
        ["DISABLED", "ENABLED", "PENDING_DELETION", "ENABLED"]
    );

    let no_key = dev.keyfold(&["describe", "absent"], b"");
    assert_eq!(no_key.code, Some(EXIT_NO_SUCH_KEY));
    let no_cluster = dev.keyfold(&["list", "--kubeconfig", "absent"], b"");
    assert_eq!(no_cluster.code, Some(EXIT_UNAVAILABLE));
}

#[test]
fn schemathesis_finds_no_server_error_and_no_mismatch() {
    let dev = Dev::with(KEYFOLD, "");
    let mut script = python("cli/tests/python/conformance.py");
    script
        .env("KEYFOLD_SOCKET", dev.socket())
        .current_dir(dev.path(""));

    let report = run(&mut script, b"").expect_success();

    assert_contains(&report, "Tested: 39");
}

#[test]
fn the_python_curl_and_java_examples_run() {
    let dev = Dev::with(KEYFOLD, &usable_key("orders", ""));

    let mut java = Command::new("java");
    java.arg(project_file("examples/Envelope.java"));

    for mut example in [
        python("examples/envelope.py"),
        Command::new(project_file("examples/envelope.sh")),
        java,
    ] {
        example.env("KEYFOLD_SOCKET", dev.socket());
        assert_eq!(run(&mut example, b"").expect_success(), "hello\n");
    }
}

//! Unmodified AWS clients. Each has an explicit endpoint on loopback and dummy credentials.

use keyfold_testkit::{Dev, assert_contains, aws_environment, project_file, python, run};

use crate::KEYFOLD;

/// Runs one class of cli/tests/python/test_aws.py, whose tests start `keyfold dev` as each caller
/// in turn.
fn run_python(class: &str) {
    let mut tests = python("cli/tests/python/test_aws.py");
    tests
        .arg(class)
        .env("KEYFOLD", KEYFOLD)
        .env("PROTO", project_file("proto"));

    let ran = run(aws_environment(&mut tests), b"");

    assert!(
        ran.code == Some(0) && ran.stderr.ends_with("\nOK\n"),
        "{}",
        ran.stderr
    );
}

#[test]
fn boto3_does_the_usual_flows() {
    run_python("Flows");
}

#[test]
fn key_policies_mean_what_they_do_at_aws() {
    run_python("Policies");
}

#[test]
fn each_operation_of_the_service_model_is_implemented_or_refused() {
    run_python("Model");
}

#[test]
fn the_aws_command_and_the_encryption_sdk_work_and_the_front_ends_share_ciphertexts() {
    run_python("Clients");
}

#[test]
fn only_loopback_is_served() {
    let dev = Dev::new(KEYFOLD);
    let refused = dev.keyfold(&["dev", "--data", "data", "--aws", "0.0.0.0:0"], b"");
    assert_contains(&refused.expect_failure(), "loopback only");
}

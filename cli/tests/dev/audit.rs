//! The audit log is complete, and shows when it was changed.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use keyfold_core::formats::audit::Head;
use keyfold_testkit::faults::{Fault, Injector};
use keyfold_testkit::{
    Connection, Dev, Ran, assert_contains, becomes, eventually, granted_key, manifest, run,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{EXIT_DAMAGED, KEYFOLD};

/// Runs `keyfold audit verify` on these lines of the agent's log and of the operator's.
fn verify(dev: &Dev, agent: &[String], operator: &[String], options: &[&str]) -> Ran {
    fs::write(dev.path("pod.log"), agent.join("\n")).unwrap();
    fs::write(dev.path("operator.log"), operator.join("\n")).unwrap();

    let arguments = [&["audit", "verify", "pod.log", "operator.log"], options].concat();
    dev.keyfold(&arguments, b"")
}

/// The audit lines of one operation, in the order in which they were written.
fn lines_of(dev: &Dev, operation: &str) -> Vec<Value> {
    let mut lines = dev.audit();
    lines.retain(|line| line["operation"] == operation);
    lines
}

/// Five made-up lines under the chain id of `first_line`, whose hashes agree with each other.
fn forged_chain(first_line: &str) -> Vec<String> {
    let mut head = Head {
        seq: 0,
        hash: [0; 32],
        ..serde_json::from_str(first_line).unwrap()
    };

    let forged = br#"{"time":"2027-01-01T00:00:00Z","component":"agent""#;
    let mut output = Vec::new();
    for _ in 0..5 {
        head.append(&mut output, |line| line.extend(forged));
    }

    let text = String::from_utf8(output).unwrap();
    text.lines().map(str::to_owned).collect()
}

#[test]
fn after_load_and_a_sigterm_operations_equal_lines() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));
    let socket = dev.socket();
    let answered = AtomicUsize::new(0);

    // Four clients call until the agent hangs up. The last is refused each time, which counts too.
    std::thread::scope(|scope| {
        for key in ["orders", "orders", "orders", "nothing"] {
            let mut connection = Connection::open(&socket);
            let path = format!("/keys/{key}/generate-data-key");
            let answered = &answered;
            scope.spawn(move || {
                while connection.try_post(&path, &json!({})).is_some() {
                    answered.fetch_add(1, Ordering::SeqCst);
                }
            });
        }

        becomes(true, || answered.load(Ordering::SeqCst) > 5000);
        dev.stop();
    });

    let operations = dev
        .audit()
        .into_iter()
        .filter(|line| line["component"] == "agent")
        .count();
    assert_eq!(operations, answered.into_inner());
    assert_contains(
        &dev.keyfold(&["audit", "verify", "audit"], b"")
            .expect_success(),
        &format!("signed up to line {operations} for \"default:default\""),
    );
}

#[test]
fn every_kind_of_tampering_fails_verification() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    // The context imitates the end of one audit line and the start of the next.
    let forgery = r#"x"},"chain":"a","seq":1,"hash":"00"}"#.to_owned() + "\n{\"time\":\"";
    for _ in 0..5 {
        let request = json!({"context": {"hash": forgery, "chain": "b"}});
        dev.post("/keys/orders/generate-data-key", request)
            .expect_ok();
    }

    // A root rotation brings a new signing key, and both must be trusted.
    dev.apply(&(granted_key("orders", "") + &manifest("RootRotation", "first", "")));
    dev.await_log("OldRootUnused");
    dev.stop();
    let keys = dev
        .keyfold(&["audit", "keys", "--data", "data"], b"")
        .expect_success();
    assert_eq!(keys.lines().count(), 2);
    fs::write(dev.path("keys"), &keys).unwrap();

    // The agent's chain has the five operations and a checkpoint.
    let text = fs::read_to_string(dev.path("audit")).unwrap();
    let (agent, operator): (Vec<String>, Vec<String>) = text
        .lines()
        .map(str::to_owned)
        .partition(|line| line.contains(r#""component":"agent""#));
    assert_eq!(agent.len(), 6);
    assert_eq!(dev.audit()[1]["context"]["hash"], json!(forgery));

    // A log verifies among other containers' lines and with the prefixes of `kubectl logs`.
    let as_kubectl_prints = |line: &String| {
        format!(
            "[pod/app/app] {{\"time\":\"noon\"}}\n\
             [pod/app/keyfold-agent] 2027-01-01T00:00:00Z {line}\r"
        )
    };
    let mixed: Vec<String> = agent.iter().map(as_kubectl_prints).collect();
    assert_contains(
        &verify(&dev, &mixed, &operator, &["--keys", "keys"]).expect_success(),
        "of the agent: lines 1 to 6; signed up to line 5",
    );

    // So does a part of it, if no checkpoint contradicts it or a missing start is allowed.
    assert_contains(
        &verify(&dev, &agent[..4], &[], &[]).expect_success(),
        "no checkpoint covers them",
    );
    verify(&dev, &agent[2..], &operator, &["--allow-missing-start"]).expect_success();

    // Each way to change the agent's lines is noticed, and named.
    let changed = |change: &dyn Fn(&mut Vec<String>)| {
        let mut lines = agent.clone();
        change(&mut lines);
        lines
    };
    let without = |index: usize| {
        let mut lines = agent.clone();
        lines.remove(index);
        lines
    };
    let tamperings = [
        (
            changed(&|lines| lines[2] = lines[2].replace("orders", "others")),
            "pod.log:3: line 3 of chain",
        ),
        (
            changed(&|lines| lines[2] = lines[2].replace("\"}", "\",\"result\":\"no\"}")),
            "is damaged",
        ),
        (without(0), "were removed"),
        (without(3), "were removed"),
        (changed(&|lines| lines.swap(1, 2)), "reordered"),
        (
            changed(&|lines| lines.truncate(4)),
            "was cut: it ends at line 4",
        ),
        (forged_chain(&agent[0]), "was rewritten"),
    ];
    for (lines, cause) in tamperings {
        let ran = verify(&dev, &lines, &operator, &["--keys", "keys"]);
        assert_eq!(ran.code, Some(EXIT_DAMAGED), "{cause}");
        assert_contains(&String::from_utf8(ran.stdout).unwrap(), cause);
    }

    // So is a checkpoint with a wrong signature.
    let last_line: Value = serde_json::from_str(&agent[5]).unwrap();
    let signature = last_line["checkpoint"]["signature"].as_str().unwrap();
    let unsigned = changed(&|lines| lines[5] = lines[5].replace(signature, &"1".repeat(128)));
    let ran = verify(&dev, &unsigned, &[], &[]);
    assert_contains(&ran.result().unwrap_err(), "signature is wrong");

    // One of the two signing keys is not enough.
    fs::write(dev.path("keys"), keys.lines().next().unwrap()).unwrap();
    let ran = verify(&dev, &agent, &operator, &["--keys", "keys"]);
    assert_contains(&ran.result().unwrap_err(), "not trusted");

    // An empty log proves nothing, so it fails too.
    let ran = verify(&dev, &[], &[], &[]);
    assert_contains(&ran.expect_failure(), "no audit lines");
}

#[test]
fn a_blocked_sink_hangs_nothing() {
    for (when_full, expected) in [("refuse", "ThrottlingException"), ("drop", "ok")] {
        // The sink is a pipe that is held open and never read.
        let mut dev = Dev::new(KEYFOLD);
        run(Command::new("mkfifo").arg(dev.path("audit")), b"").expect_success();
        let _never_read = fs::File::options()
            .read(true)
            .write(true)
            .open(dev.path("audit"))
            .unwrap();

        let config = format!("auditWhenFull: {when_full}");
        fs::write(dev.path("config.yaml"), config).unwrap();
        dev.apply(&granted_key("orders", ""));
        dev.start(&["--config", "config.yaml"]);

        // Long contexts fill the pipe and the agent's buffer before the last hundred calls.
        let mut socket = Connection::open(&dev.socket());
        let codes = (0..700).map(|_| {
            let request = json!({"context": {"a": "x".repeat(8000)}});
            socket
                .post("/keys/orders/generate-data-key", request)
                .code()
        });
        assert_eq!(codes.collect::<Vec<_>>()[600..], [expected; 100]);
        assert!(dev.metric("keyfold_audit_dropped_total") >= 100.0);

        dev.signal(Signal::TERM);
        let exit = eventually("the exit", || dev.exit_status().ok_or("it runs"));
        assert_eq!(exit.success(), when_full == "drop");
        assert_contains(&dev.log(), "audit lines are lost");
    }
}

#[test]
fn a_management_line_names_what_changed() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    let grant = json!({"grantee": {"serviceAccount": "billing"}, "operations": ["Decrypt"]});
    let name = dev.post("/keys/orders/grants", grant.clone()).expect_ok()["name"].take();
    let path = format!("/keys/orders/grants/{}", name.as_str().unwrap());
    dev.call("DELETE", &path, b"").expect_ok();
    dev.post("/keys/orders/schedule-deletion", json!({}))
        .expect_ok();
    dev.stop();

    let of_grant = json!({"grant": name, "grantee": grant["grantee"], "operations": ["Decrypt"]});
    let expected = [
        ("CreateGrant", &of_grant),
        ("RevokeGrant", &of_grant),
        ("ScheduleKeyDeletion", &json!({"window_days": 30})),
    ];

    // The operator and the agent each write a line.
    for (operation, change) in expected {
        let lines = lines_of(&dev, operation).into_iter();
        let changes = Vec::from_iter(lines.map(|mut line| line["change"].take()));
        assert_eq!(changes, [change.clone(), change.clone()]);
    }
}

#[test]
fn a_change_has_its_lines_though_its_client_hangs_up() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    // The key takes a while to make, and the client is gone as soon as it is stored.
    let mut client = dev
        .command(&["create", "slow", "--spec", "RSA_4096"])
        .spawn()
        .unwrap();
    becomes(true, || dev.path("data/edits.json").exists());
    client.kill().unwrap();
    client.wait().unwrap();

    becomes(1.0, || {
        dev.metric(r#"keyfold_agent_requests_total{operation="CreateKey",result="ok"}"#)
    });
    dev.stop();

    let components: Vec<Value> = lines_of(&dev, "CreateKey")
        .into_iter()
        .filter(|line| line["result"] == "ok")
        .map(|mut line| line["component"].take())
        .collect();
    assert_eq!(components, ["operator", "agent"]);
}

#[test]
fn a_sink_that_fails_refuses_at_once_and_loses_nothing_if_it_recovers() {
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(&granted_key("orders", ""));
    let injector = Injector::new(&dev.path(""));
    assert!(dev.try_start(&[], |command| injector.spawn(command)));

    let fail_the_sink = |dev: &Dev| {
        injector.arm(Some((0, Fault::FullDisk)));
        dev.encrypt("orders", "x");
        becomes(true, || dev.encrypt("orders", "x").status != 200);

        dev.encrypt("orders", "x").assert_error(
            "ThrottlingException",
            "the audit log cannot be written: No space left",
        );
        dev.post("/keys/orders/disable", json!({}))
            .assert_error("ThrottlingException", "cannot be written");
    };

    // When the disk has room again, every call that was answered gets its line.
    fail_the_sink(&dev);
    injector.arm(None);
    becomes("ok", || dev.encrypt("orders", "x").code());
    let answered = dev.metric(r#"keyfold_agent_requests_total{operation="Encrypt",result="ok"}"#);
    becomes(answered, || lines_of(&dev, "Encrypt").len() as f64);

    // If the disk is still full at the shutdown, the exit status and the log tell of the loss.
    fail_the_sink(&dev);
    dev.signal(Signal::TERM);
    let exit = eventually("the exit", || dev.exit_status().ok_or("it runs"));
    assert!(!exit.success());
    assert_contains(&dev.log(), "audit lines are lost");
}

#[test]
fn a_chain_without_a_checkpoint_fails_against_pinned_keys_and_a_torn_line_harms_no_other() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));
    dev.encrypt("orders", "x").expect_ok();
    dev.stop();

    let keys = dev.keyfold(&["audit", "keys", "--data", "data"], b"");
    fs::write(dev.path("keys"), keys.expect_bytes()).unwrap();
    let first_run = fs::read_to_string(dev.path("audit")).unwrap();

    // Without its checkpoints the log passes only if that is expressly allowed.
    let unsigned: Vec<String> = first_run
        .lines()
        .filter(|line| !line.contains("checkpoint"))
        .map(str::to_owned)
        .collect();
    let ran = verify(&dev, &unsigned, &[], &["--keys", "keys"]);
    assert_eq!(ran.code, Some(EXIT_DAMAGED));
    let options = ["--keys", "keys", "--allow-unsigned"];
    verify(&dev, &unsigned, &[], &options).expect_success();

    // A run that finds half a line at the end of the log starts on a new line.
    let line = &unsigned[0];
    for torn in [
        &line[..5],
        &line[..20],
        &line[..100],
        &line[..line.len() - 10],
    ] {
        fs::write(dev.path("audit"), first_run.clone() + torn).unwrap();
        dev.start(&[]);
        dev.encrypt("orders", "x").expect_ok();
        dev.stop();

        let both_runs = fs::read_to_string(dev.path("audit")).unwrap();
        let second_run = both_runs
            .strip_prefix(&format!("{first_run}{torn}\n"))
            .unwrap();

        // Logs of the first release have no line break after the torn line, and must verify too.
        // Each run has two chains, the agent's and the operator's.
        for log in [both_runs.clone(), format!("{first_run}{torn}{second_run}")] {
            let report = verify(&dev, &[log], &[], &["--keys", "keys"]).expect_success();
            assert_eq!(report.matches("lines 1 to").count(), 4, "{report}");
        }
    }
}

#[test]
fn a_change_that_was_answered_has_its_lines_after_a_kill() {
    let mut dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    Connection::open(&dev.socket())
        .post("/keys/orders/disable", json!({}))
        .expect_ok();
    dev.kill();

    assert_eq!(lines_of(&dev, "DisableKey").len(), 2);
}

#[test]
fn a_summary_counts_uses_and_leaves_refusals_and_changes_their_lines() {
    let mut dev = Dev::new(KEYFOLD);
    dev.apply(&granted_key("orders", ""));
    fs::write(dev.path("config.yaml"), "audit: summary").unwrap();
    dev.start(&["--config", "config.yaml"]);
    let counts = |dev: &Dev| {
        let log = fs::read_to_string(dev.path("audit")).unwrap();
        let lines = log
            .lines()
            .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());

        let mut counts = std::collections::BTreeMap::<String, u64>::new();
        for each in lines.flat_map(|line| line["summary"].as_array().cloned().unwrap_or_default()) {
            let name = format!(
                "{} {} {}",
                each["operation"], each["version"], each["context"]
            )
            .replace('"', "");
            *counts.entry(name).or_default() += each["count"].as_u64().unwrap();
        }
        json!(counts)
    };

    // These are written with no further call, and those below at the shutdown.
    for tenant in ["a", "a", "b"] {
        dev.post(
            "/keys/orders/generate-data-key",
            json!({"context": {"tenant": tenant}}),
        )
        .expect_ok();
    }
    let mut expected =
        json!({"GenerateDataKey 1 {tenant:a}": 2, "GenerateDataKey 1 {tenant:b}": 1});
    keyfold_testkit::becomes(expected.clone(), || counts(&dev));

    dev.post("/keys/orders/rotate", json!({})).expect_ok();
    dev.call("POST", "/keys/orders/seal", b"data")
        .expect_bytes();
    assert_eq!(dev.encrypt("missing", "x").status, 404);
    dev.stop();

    expected["Seal 2 {}"] = 1.into();
    assert_eq!(counts(&dev), expected);
    let own_lines = dev
        .audit()
        .into_iter()
        .filter(|line| line["component"] == "agent");
    assert_eq!(
        Vec::from_iter(own_lines.map(|mut line| line["operation"].take())),
        ["RotateKeyOnDemand", "Encrypt"]
    );

    fs::write(
        dev.path("keys"),
        dev.keyfold(&["audit", "keys", "--data", "data"], b"")
            .expect_success(),
    )
    .unwrap();
    dev.keyfold(&["audit", "verify", "--keys", "keys", "audit"], b"")
        .expect_success();
}

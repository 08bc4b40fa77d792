//! What a caller can get from the operator, and for how long.

use std::time::{Duration, Instant};

use keyfold_core::crypto::derive::partition_key;
use keyfold_core::formats::audit::ChainSecret;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::leasing::subkey::PurposeKey;
use keyfold_core::model::ids::ChainId;
use keyfold_core::{Context, ErrorCode, Request, Task};
use keyfold_e2e::{
    DirectClient, Namespace, Pod, RELEASE_NAMESPACE, helm_install, keyfold, kubectl,
    own_installation, scale_operator, shared_installation,
};
use keyfold_testkit::{
    assert_contains, base64, becomes, eventually, from_base64, grant, granted_key, manifest,
};
use serde_json::{Value, json};

/// Prints the flags of each part of the agent's memory that holds the bytes given in hex.
const SCAN_AGENT: &str = r#"
    my $needle = pack "H*", $ARGV[0];
    my ($agent) = grep { open my $name, "<", "$_/cmdline"; <$name> =~ /^\/keyfold-agent\0serve/ } glob "/proc/[0-9]*";
    open my $maps, "<", "$agent/smaps" or die $!;
    open my $memory, "<:raw", "$agent/mem" or die $!;
    my ($start, $end);
    while (<$maps>) {
        ($start, $end) = (hex $1, hex $2) if /^([0-9a-f]+)-([0-9a-f]+) /;
        next unless /^VmFlags: rd/ and sysseek $memory, $start, 0 and sysread $memory, my $bytes, $end - $start;
        print if index($bytes, $needle) >= 0;
    }
"#;

/// A token of the service account `default` that is bound to a pod.
fn token_of(namespace: &Namespace, pod: &str, audience: &str) -> String {
    namespace
        .kubectl(&format!(
            "create token default --audience {audience} \
             --bound-object-kind Pod --bound-object-name {pod}"
        ))
        .expect_success()
}

/// A token lives for at least ten minutes, so this starts first and waits beside the other tests.
#[test]
fn a_token_that_has_expired_gets_nothing() {
    const LIFETIME_AND_LEEWAY: Duration = Duration::from_secs(600 + 75);

    // The installation is held only for each call, so that the long wait blocks no other test.
    let refusal = |token: &str| {
        let _installed = shared_installation();
        DirectClient::through_port_forward()
            .lease(Some(token), "nothing")
            .err()
            .unwrap()
    };

    eventually("the service account", || {
        kubectl("get -n default serviceaccount default").result()
    });
    let token = kubectl("create token -n default default --audience keyfold --duration 10m")
        .expect_success();
    let issued = Instant::now();
    assert_eq!(
        refusal(&token).code,
        ErrorCode::NotFound,
        "while it lasts, the token is taken"
    );

    std::thread::sleep(LIFETIME_AND_LEEWAY.saturating_sub(issued.elapsed()));
    becomes(true, || {
        refusal(&token)
            .message
            .contains("no valid service account token")
    });
}

#[test]
fn a_client_that_skips_the_sidecar_gets_no_more_than_its_grant() {
    let _installed = shared_installation();
    let shop = Namespace::new("direct");
    shop.apply_ready(
        &(granted_key("tenants", "partitionBy: [tenant]") + &granted_key("dropbox", "")),
    );
    shop.start(Pod::labelled("app"));

    // While the grant is still wide, each tenant gets a ciphertext.
    let context = |tenant: &str| Context::from_pairs([("tenant", tenant)]).unwrap();
    let [of_a, of_b] = ["a", "b"].map(|tenant| {
        let encrypted = shop.call(
            "app",
            "POST",
            "/keys/tenants/encrypt",
            &json!({"plaintext": base64("x"), "context": {"tenant": tenant}}),
        );
        Ciphertext::parse(from_base64(&encrypted.expect_ok()["ciphertext"])).unwrap()
    });

    // The grants narrow to one tenant, and to encryption alone, for which a lease has no subkey.
    shop.apply(
        &(grant(
            "tenants",
            "operations: [Encrypt, Decrypt], context: {subset: {tenant: a}}",
        ) + &grant("dropbox", "operations: [Encrypt, GenerateDataKey]")),
    );
    let client = DirectClient::through_port_forward();
    let token = token_of(&shop, "app", "keyfold");
    becomes(0, || {
        client
            .lease(Some(&token), "dropbox")
            .ok()
            .unwrap()
            .subkeys
            .len()
    });

    // Neither the leased subkey nor a key derived from it opens the other tenant's data.
    let lease = client.lease(Some(&token), "tenants").ok().unwrap();
    let [subkey] = &lease.subkeys[..] else {
        panic!("one version, one partition")
    };
    let PurposeKey::Encryption(subkey) = &subkey.key else {
        panic!("another purpose")
    };
    assert!(of_a.decrypt(subkey, &context("a")).is_ok());
    for key in [subkey, &partition_key(subkey, &["b"])] {
        assert!(
            of_b.decrypt(key, &context("b")).is_err() && of_b.decrypt(key, &context("a")).is_err()
        );
    }

    // The operator does not open it either, whichever tenant the caller claims.
    let remote = |tenant| {
        let task = Task::Decrypt {
            ciphertext: of_b.as_bytes().to_vec(),
        };
        client.execute(&token, &Request::new(None, context(tenant), task).unwrap())
    };
    assert_eq!(
        [remote("b"), remote("a")].map(|result| result.err().unwrap().code),
        [ErrorCode::AccessDenied, ErrorCode::InvalidCiphertext]
    );

    // A token for another audience is as good as none.
    let for_the_api_server = shop.kubectl("create token default").expect_success();
    for token in [
        Some(token_of(&shop, "app", "vault").as_str()),
        Some(&for_the_api_server),
        Some("junk"),
        None,
    ] {
        let refusal = client.lease(token, "direct:tenants").err().unwrap();
        assert_contains(&refusal.message, "no valid service account token");
    }
}

#[test]
fn access_ends_with_the_lease_and_the_key_leaves_memory() {
    let _installed = own_installation();
    helm_install(&["--set", "leaseTime=30s"]);
    let shop = Namespace::new("lease-end");
    shop.kubectl(
        "label --overwrite namespace lease-end pod-security.kubernetes.io/enforce=privileged",
    )
    .expect_success();
    shop.kubectl("create serviceaccount doomed")
        .expect_success();
    let second_grant = manifest(
        "KeyGrant",
        "doomed",
        "key: orders, grantee: {serviceAccount: doomed}, operations: [Encrypt, Decrypt]",
    );
    shop.apply_ready(&(granted_key("orders", "") + &second_grant));

    // The pod `app` may read its sidecar's memory.
    let debugger =
        json!({"runAsUser": 0, "runAsNonRoot": false, "capabilities": {"add": ["SYS_PTRACE"]}});
    shop.start(
        Pod::labelled("app")
            .with("spec/shareProcessNamespace", true)
            .with("spec/containers/0/securityContext", debugger),
    );
    shop.start(Pod::labelled("doomed").with("spec/serviceAccountName", "doomed"));
    shop.start(Pod::labelled("gone"));

    let client = DirectClient::through_port_forward();
    let token = token_of(&shop, "gone", "keyfold");
    let lease = client.lease(Some(&token), "orders").ok().unwrap();
    let leased = hex::encode(lease.subkeys[0].key.expose());

    // Deleting a service account, or the pod that a token is bound to, ends its access.
    shop.encrypt("doomed", "orders").expect_ok();
    shop.kubectl("delete serviceaccount/doomed pod/gone")
        .expect_success();
    becomes("AccessDeniedException", || {
        shop.encrypt("doomed", "orders").code()
    });
    becomes(Some(ErrorCode::AccessDenied), || {
        client
            .lease(Some(&token), "orders")
            .err()
            .map(|error| error.code)
    });

    // The subkey is in the sidecar's memory only once it is leased, and works with no operator.
    let copies = || {
        shop.exec("app", &["perl", "-e", SCAN_AGENT, &leased], b"")
            .expect_success()
    };
    assert_eq!(copies(), "");
    let encrypted = shop.encrypt("app", "orders").expect_ok();
    scale_operator(0);
    shop.decrypt("app", &encrypted).expect_ok();
    let found = copies();
    assert!(
        found.lines().count() == 1 && found.contains(" lo ") && found.contains(" dd "),
        "one copy, locked and not dumped: {found}"
    );

    // No call is made meanwhile, so it is a timer that wipes the key.
    becomes("", copies);
    assert_eq!(
        shop.decrypt("app", &encrypted).code(),
        "DependencyTimeoutException"
    );

    scale_operator(1);
    helm_install(&[]);
    becomes("ok", || shop.decrypt("app", &encrypted).code());
}

#[test]
fn a_pods_log_verifies_beside_the_operators() {
    let _installed = shared_installation();
    let shop = Namespace::new("audited");
    shop.apply_ready(&granted_key("orders", ""));

    let work = json!([
        "sh",
        "-c",
        "echo working; echo x | keyfold seal orders | keyfold open"
    ]);
    shop.apply(
        &Pod::labelled("app")
            .with("spec/restartPolicy", "Never")
            .with("spec/terminationGracePeriodSeconds", 30)
            .with("spec/containers/0/command", work)
            .to_string(),
    );
    shop.kubectl("wait --for jsonpath={.status.phase}=Succeeded pod/app --timeout 2m")
        .expect_success();

    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };

    let pod_log = shop
        .kubectl("logs app --all-containers --prefix --timestamps")
        .expect_success();

    // The operator signs its own chain once a minute, and a chain with no signature fails.
    let operator_log = eventually("the operator's own checkpoint", || {
        let log =
            kubectl(&format!("logs -n {RELEASE_NAMESPACE} deployment/keyfold")).expect_success();
        if log.contains(r#""caller":"operator""#) {
            Ok(log)
        } else {
            Err("none yet")
        }
    });
    let operator = save("operator", &operator_log);
    let keys = save("keys", &keyfold(&["audit", "keys"]).expect_success());
    let verify = |log: &str| {
        let pod = save("pod", log);
        keyfold(&["audit", "verify", "--keys", &keys, &pod, &operator]).result()
    };

    assert_contains(
        &verify(&pod_log).unwrap(),
        "signed up to line 2 for \"audited:default\"",
    );

    // A pod's log that ends before the line of the `Open` does not verify.
    let open_at = pod_log.find(r#""operation":"Open""#).unwrap();
    let cut = &pod_log[..pod_log[..open_at].rfind('\n').unwrap()];
    assert_contains(&verify(cut).unwrap_err(), "was cut");
}

#[test]
fn a_chain_is_signed_only_for_the_caller_that_began_it() {
    let _installed = shared_installation();
    let namespaces = ["chain-owner", "chain-other"].map(Namespace::new);
    let [owner, other] = namespaces.each_ref().map(|namespace| {
        namespace
            .kubectl("create token default --audience keyfold")
            .expect_success()
    });
    let client = DirectClient::through_port_forward();

    // A chain's id either derives from its secret, or has none and belongs to its first caller.
    let secret = ChainSecret::random();
    let of_older_sidecar = ChainId::random();
    for chain in [secret.chain_id(), of_older_sidecar] {
        client.checkpoint(&owner, chain, &secret).unwrap();

        let refusal = client
            .checkpoint(&other, chain, &ChainSecret::random())
            .unwrap_err();
        assert_contains(&refusal.message, "did not begin the audit chain");
    }
}

#[test]
fn a_mapped_role_may_use_a_key_and_its_policy_gives_no_right_to_manage_it() {
    let _installed = own_installation();
    let role = "arn:aws:iam::123456789012:role/tenant-a-app";
    let shop = Namespace::new("mapped");

    let statement =
        json!({"Effect": "Allow", "Principal": {"AWS": role}, "Action": "kms:*", "Resource": "*"});
    let policy = json!({"Statement": statement}).to_string();
    shop.apply_ready(&manifest(
        "KmsKey",
        "orders",
        &format!("awsPolicy: '{policy}'"),
    ));
    shop.start(Pod::labelled("app").with(
        "metadata/annotations",
        json!({"eks.amazonaws.com/role-arn": role}),
    ));

    let notes = || shop.get("kmskey orders")["status"]["policyNotes"].take();
    assert_contains(
        notes()[0].as_str().unwrap(),
        "maps it to no service account",
    );
    assert_eq!(
        shop.encrypt("app", "orders").code(),
        "AccessDeniedException"
    );

    let mapping = json!([{"arn": role.replace("-a-", "-*-"), "namespace": "mapped", "serviceAccount": "default"}]);
    helm_install(&["--set-json", &format!("aws.principals={mapping}")]);
    becomes("ok", || shop.encrypt("app", "orders").code());
    becomes(Value::Null, notes);
    shop.call("app", "POST", "/keys/orders/disable", &json!({}))
        .assert_error("AccessDeniedException", "needs a Role");

    helm_install(&[]);
}

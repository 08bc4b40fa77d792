//! Tests of sidecar injection, which apply the patch and look at the pod that results.

use serde_json::{Value, json};

use super::Injector;

fn pod(annotations: Value, spec: Value) -> Value {
    json!({
        "metadata": {"labels": {"keyfold.dev/inject": "true"}, "annotations": annotations},
        "spec": spec,
    })
}

fn injector() -> Injector {
    Injector {
        sidecar: Default::default(),
        audit: Default::default(),
        audit_when_full: Default::default(),
        operator_url: "https://k".into(),
        ca_pem: "PEM".into(),
        region: "local".into(),
    }
}

fn injected_by(injector: &Injector, mut pod: Value, namespace: &str) -> Result<Value, String> {
    let patch = injector.inject(&pod, namespace)?.patch;
    let patch: json_patch::Patch = serde_json::from_value(patch.into()).unwrap();
    json_patch::patch(&mut pod, &patch).unwrap();
    Ok(pod)
}

fn injected(pod: Value) -> Result<Value, String> {
    injected_by(&injector(), pod, "shop")
}

fn names(list: &Value) -> Vec<&str> {
    list.as_array()
        .into_iter()
        .flatten()
        .map(|item| item["name"].as_str().unwrap())
        .collect()
}

#[test]
fn the_sidecar_starts_first_and_alone_has_the_token() {
    let spec = json!({
        "fieldFromTheFuture": 1,
        "initContainers": [{"name": "migrate"}],
        "containers": [{"name": "app", "env": [{"name": "A"}], "alsoNew": true}],
    });

    let pod = injected(pod(json!({}), spec)).unwrap();

    let spec = &pod["spec"];
    assert_eq!(names(&spec["initContainers"]), ["keyfold-agent", "migrate"]);
    assert_eq!(
        names(&spec["initContainers"][0]["volumeMounts"]),
        ["keyfold-socket", "keyfold-token", "keyfold-spool"]
    );
    for container in [&spec["initContainers"][1], &spec["containers"][0]] {
        assert_eq!(names(&container["volumeMounts"]), ["keyfold-socket"]);
    }
    assert_eq!(
        names(&spec["containers"][0]["env"]),
        ["A", "KEYFOLD_SOCKET"]
    );

    // Fields that Keyfold does not know pass through.
    assert_eq!(
        (
            &spec["fieldFromTheFuture"],
            &spec["containers"][0]["alsoNew"]
        ),
        (&json!(1), &json!(true))
    );

    // The pod does not run as root, so the sidecar needs no user id of its own.
    assert_eq!(
        spec["initContainers"][0]["securityContext"].get("runAsUser"),
        None
    );
}

#[test]
fn a_second_call_only_connects_containers_added_since() {
    let once = injected(pod(json!({}), json!({"containers": [{"name": "app"}]}))).unwrap();
    assert_eq!(injected(once.clone()).unwrap(), once);

    let mut extended = once.clone();
    extended["spec"]["containers"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "late"}));
    let twice = injected(extended).unwrap();

    assert_eq!(
        names(&twice["spec"]["containers"][1]["volumeMounts"]),
        ["keyfold-socket"]
    );
    assert_eq!(
        twice["spec"]["initContainers"],
        once["spec"]["initContainers"]
    );
}

#[test]
fn it_starts_after_a_native_proxy_and_does_not_wait_for_a_classic_one() {
    let native = json!({
        "initContainers": [{"name": "istio-init"}, {"name": "istio-proxy"}, {"name": "migrate"}],
        "containers": [],
    });
    let spec = injected(pod(json!({}), native)).unwrap()["spec"].take();
    assert_eq!(
        names(&spec["initContainers"]),
        ["istio-init", "istio-proxy", "keyfold-agent", "migrate"]
    );
    assert_eq!(spec["initContainers"][1].get("volumeMounts"), None);
    assert_eq!(
        spec["initContainers"][2]["startupProbe"]["exec"]["command"].get(2),
        None
    );

    // With `--live`, the probe does not wait for the operator.
    let classic = pod(json!({}), json!({"containers": [{"name": "istio-proxy"}]}));
    let proxy_comes_later = pod(
        json!({"keyfold.dev/wait-for-operator": "false"}),
        json!({"containers": []}),
    );
    for pod in [classic, proxy_comes_later] {
        let pod = injected(pod).unwrap();
        let sidecar = &pod["spec"]["initContainers"][0];
        assert_eq!(sidecar["startupProbe"]["exec"]["command"][2], "--live");
    }
}

#[test]
fn annotations_choose_containers_and_resources() {
    let annotations = json!({"keyfold.dev/containers": "app", "keyfold.dev/memory-limit": "1Gi"});
    let spec = json!({
        "securityContext": {"runAsUser": 0},
        "containers": [{"name": "app"}, {"name": "logs"}],
    });

    let spec = injected(pod(annotations, spec)).unwrap()["spec"].take();

    assert_eq!(
        names(&spec["containers"][0]["volumeMounts"]),
        ["keyfold-socket"]
    );
    assert_eq!(spec["containers"][1], json!({"name": "logs"}));
    assert_eq!(
        spec["initContainers"][0]["resources"],
        json!({"limits": {"memory": "1Gi"}})
    );
    assert_eq!(
        spec["initContainers"][0]["securityContext"]["runAsUser"],
        65532
    );
}

#[test]
fn a_pod_that_cannot_get_its_sidecar_is_refused_with_the_cause() {
    let app = || json!({"containers": [{"name": "app"}]});
    let cases = [
        (
            json!({"metadata": {"labels": {"keyfold.dev/inject": "yes"}}, "spec": app()}),
            "is \"yes\"",
        ),
        (
            pod(json!({"keyfold.dev/containers": "ap"}), app()),
            "names \"ap\"",
        ),
        (
            pod(json!({"keyfold.dev/metrics-port": "70000"}), app()),
            "not a port",
        ),
        (
            pod(
                json!({}),
                json!({"containers": [{"name": "keyfold-agent"}]}),
            ),
            "container name keyfold-agent",
        ),
        (
            pod(
                json!({}),
                json!({"containers": [], "volumes": [{"name": "keyfold-token"}]}),
            ),
            "volume name keyfold-token",
        ),
    ];

    for (pod, cause) in cases {
        let refusal = injected(pod).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn the_aws_endpoint_leaves_a_pods_own_identity_and_region_alone() {
    let containers = json!({"containers": [
        {"name": "bare"},
        {"name": "irsa", "env": [{"name": "AWS_WEB_IDENTITY_TOKEN_FILE"}, {"name": "AWS_REGION"}]},
    ]});
    let with = |value: &str| {
        injected(pod(
            json!({"keyfold.dev/aws-kms": value}),
            containers.clone(),
        ))
    };
    let variables =
        |pod: &Value, index: usize| names(&pod["spec"]["containers"][index]["env"]).join(" ");

    // `true` adds only the endpoint.
    let plain = with("true").unwrap();
    assert_eq!(variables(&plain, 0), "KEYFOLD_SOCKET AWS_ENDPOINT_URL_KMS");
    assert_eq!(
        plain["spec"]["containers"][0]["env"][1]["value"],
        "http://127.0.0.1:9472"
    );
    assert!(
        plain["spec"]["initContainers"][0]["args"]
            .as_array()
            .unwrap()
            .contains(&json!("--aws=127.0.0.1:9472"))
    );

    // `standalone` also adds keys and a region, to a container that has none of its own.
    let standalone = with("standalone").unwrap();
    assert!(
        variables(&standalone, 0)
            .ends_with("AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_REGION AWS_DEFAULT_REGION")
    );
    assert_eq!(
        variables(&standalone, 1),
        "AWS_WEB_IDENTITY_TOKEN_FILE AWS_REGION KEYFOLD_SOCKET AWS_ENDPOINT_URL_KMS"
    );
    assert_eq!(injected(standalone.clone()), Ok(standalone));

    // An unknown value is refused, and so is a pod on the node's network.
    assert!(with("yes").unwrap_err().contains("standalone"));
    let on_the_node = pod(
        json!({"keyfold.dev/aws-kms": "true"}),
        json!({"hostNetwork": true, "containers": []}),
    );
    assert!(injected(on_the_node).unwrap_err().contains("hostNetwork"));
}

#[test]
fn the_transit_endpoint_sets_vault_addr_unless_the_container_has_its_own() {
    let with =
        |value: &str, spec: Value| injected(pod(json!({"keyfold.dev/vault-transit": value}), spec));
    let own = json!({"name": "VAULT_ADDR", "value": "https://vault"});

    let pod = with(
        "true",
        json!({"containers": [{"name": "a"}, {"name": "b", "env": [own]}]}),
    )
    .unwrap();
    let address = |index: usize| {
        let variables = pod["spec"]["containers"][index]["env"]
            .as_array()
            .unwrap()
            .iter();
        Vec::from_iter(
            variables
                .filter(|variable| variable["name"] == "VAULT_ADDR")
                .map(|variable| &variable["value"]),
        )
    };
    assert_eq!(
        [address(0), address(1)],
        [["http://127.0.0.1:9473"], ["https://vault"]]
    );
    assert!(
        pod["spec"]["initContainers"][0]["args"]
            .to_string()
            .contains("--vault=127.0.0.1:9473")
    );

    assert!(
        with("yes", json!({"containers": []}))
            .unwrap_err()
            .contains("true or false")
    );
    assert!(
        with("true", json!({"hostNetwork": true, "containers": []}))
            .unwrap_err()
            .contains("hostNetwork")
    );
}

#[test]
fn a_pod_may_choose_its_audit() {
    let summarizes = |annotations: Value| {
        let pod = injected(pod(annotations, json!({"containers": []})))?;
        Ok::<_, String>(
            pod["spec"]["initContainers"][0]["args"]
                .to_string()
                .contains("--audit-summary"),
        )
    };

    assert_eq!(summarizes(Value::Null), Ok(false));
    assert_eq!(
        summarizes(json!({"keyfold.dev/audit": "summary"})),
        Ok(true)
    );
    assert!(
        summarizes(json!({"keyfold.dev/audit": "none"}))
            .unwrap_err()
            .contains("full or summary")
    );
}

#[test]
fn the_autoscaler_may_evict_the_sidecars_volumes_and_those_that_the_pod_lists() {
    const NAME: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

    for (annotations, expected) in [
        (Value::Null, "keyfold-socket,keyfold-spool"),
        (json!({"other": "x"}), "keyfold-socket,keyfold-spool"),
        (
            json!({NAME: "tmp,cache"}),
            "tmp,cache,keyfold-socket,keyfold-spool",
        ),
        (
            json!({NAME: "keyfold-spool"}),
            "keyfold-spool,keyfold-socket",
        ),
    ] {
        let mut expected_annotations = annotations.clone();
        expected_annotations[NAME] = expected.into();

        let pod = injected(pod(annotations, json!({"containers": []}))).unwrap();
        assert_eq!(pod["metadata"]["annotations"], expected_annotations);
    }
}

#[test]
fn a_sidecar_that_was_made_for_another_cluster_or_caller_is_replaced() {
    let spec = json!({"initContainers": [{"name": "migrate"}], "containers": [{"name": "app"}]});
    let plain = pod(json!({}), spec);
    let fresh = injected(plain.clone()).unwrap();

    let other_ca = Injector {
        ca_pem: "OLD".into(),
        ..injector()
    };
    let other_release_namespace = Injector {
        operator_url: "https://old".into(),
        ..injector()
    };
    for (earlier, namespace) in [
        (other_ca, "shop"),
        (other_release_namespace, "shop"),
        (injector(), "staging"),
    ] {
        let restored = injected_by(&earlier, plain.clone(), namespace).unwrap();
        assert_eq!(injected(restored).unwrap(), fresh);
    }

    // A later webhook has pointed the image at a company's own registry.
    let mut rewritten = fresh;
    rewritten["spec"]["initContainers"][0]["image"] = "inside/keyfold-agent".into();
    assert_eq!(injected(rewritten.clone()).unwrap(), rewritten);
}

#[test]
fn the_sidecars_resources_take_the_shape_of_the_pod() {
    let bounds = |requests: [&str; 2], limits: [&str; 2]| {
        let quantities = |[cpu, memory]: [&str; 2]| {
            let pairs = [("cpu", cpu), ("memory", memory)].into_iter();
            Value::from_iter(pairs.filter(|(_, quantity)| !quantity.is_empty()))
        };
        json!({"requests": quantities(requests), "limits": quantities(limits)})
    };
    let with_cpu = |request, limit| json!({"containers": [{"name": "app", "resources": bounds([request, "1Gi"], [limit, "1Gi"])}]});
    let default = bounds(["10m", "16Mi"], ["", "96Mi"]);
    let as_a_whole = |resources| json!({"resources": resources, "containers": [{"name": "app"}]});
    let none = json!({});

    for (annotations, spec, expected) in [
        (&none, with_cpu("1", ""), default.clone()),
        (
            &none,
            with_cpu("10m", "1"),
            bounds(["10m", "16Mi"], ["500m", "96Mi"]),
        ),
        (
            &none,
            with_cpu("500m", "2"),
            bounds(["100m", "16Mi"], ["400m", "96Mi"]),
        ),
        (
            &none,
            with_cpu("4", "4"),
            bounds(["100m", "96Mi"], ["100m", "96Mi"]),
        ),
        (
            &none,
            with_cpu("50m", "50m"),
            bounds(["50m", "96Mi"], ["50m", "96Mi"]),
        ),
        (
            &json!({"keyfold.dev/cpu-request": "0.5"}),
            with_cpu("4", "4"),
            bounds(["0.5", "96Mi"], ["0.5", "96Mi"]),
        ),
        (
            &json!({"keyfold.dev/cpu-limit": "2"}),
            with_cpu("4", "4"),
            bounds(["10m", "16Mi"], ["2", "96Mi"]),
        ),
        (
            &none,
            as_a_whole(bounds(["", ""], ["500m", "64Mi"])),
            bounds(["", ""], ["", ""]),
        ),
        (
            &none,
            as_a_whole(bounds(["1", ""], ["", ""])),
            bounds(["", "16Mi"], ["", "96Mi"]),
        ),
    ] {
        let mut injector = injector();
        injector.sidecar.resources = default.clone();

        let pod = injected_by(&injector, pod(annotations.clone(), spec.clone()), "shop").unwrap();
        assert_eq!(
            pod["spec"]["initContainers"][0]["resources"], expected,
            "{spec}"
        );
    }
}

#[test]
fn a_tiny_first_container_is_no_model_and_a_mistyped_quantity_is_named() {
    let limited = |name, cpu| json!({"name": name, "resources": {"limits": {"cpu": cpu}}});
    let spec = json!({"containers": [limited("logs", "5m"), limited("app", "2")]});

    let fitted = injected(pod(json!({}), spec.clone())).unwrap();
    assert_eq!(
        fitted["spec"]["initContainers"][0]["resources"]["limits"]["cpu"],
        "100m"
    );

    for typo in ["two", "256MB", "1,5", "-1", ""] {
        let refusal = injected(pod(json!({"keyfold.dev/memory-limit": typo}), spec.clone()));
        let expected =
            format!("the annotation keyfold.dev/memory-limit is {typo:?}, not a quantity");
        assert!(refusal.unwrap_err().starts_with(&expected), "{typo}");
    }
}

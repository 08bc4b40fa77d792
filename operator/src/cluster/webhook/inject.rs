//! The patch that adds the sidecar. It reads the pod as raw JSON, so fields from a newer Kubernetes
//! pass through. Running it again adds only what is lacking.

use keyfold_core::error::quoted;
use keyfold_proto::{POD_SOCKET, TOKEN_AUDIENCE};
use keyfold_runtime::audit::{Detail, WhenFull};
use serde_json::{Value, json};

use super::pod::{items, name, named, setting};
use super::resources::sidecar_resources;
use crate::config::SidecarConfig;

const LABEL: &str = "keyfold.dev/inject";
const CONTAINERS: &str = "keyfold.dev/containers";
const WAIT_FOR_OPERATOR: &str = "keyfold.dev/wait-for-operator";
const METRICS_PORT: &str = "keyfold.dev/metrics-port";
const SPOOL_LIMIT: &str = "keyfold.dev/spool-limit-mebibytes";
const AWS_KMS: &str = "keyfold.dev/aws-kms";
const AWS_KMS_PORT: &str = "keyfold.dev/aws-kms-port";
const DEFAULT_AWS_KMS_PORT: u16 = 9472;
const AUDIT: &str = "keyfold.dev/audit";
const VAULT_TRANSIT: &str = "keyfold.dev/vault-transit";
const VAULT_TRANSIT_PORT: &str = "keyfold.dev/vault-transit-port";
const DEFAULT_VAULT_TRANSIT_PORT: u16 = 9473;
/// The cluster autoscaler removes no node with an `emptyDir` that this annotation does not list.
const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";

const SIDECAR: &str = "keyfold-agent";
const CA_VARIABLE: &str = "KEYFOLD_CA";
const SOCKET_FOLDER: &str = "/run/keyfold";
const SOCKET_VOLUME: &str = "keyfold-socket";
const TOKEN_VOLUME: &str = "keyfold-token";
const SPOOL_VOLUME: &str = "keyfold-spool";
/// The network works only once these have run, so the sidecar starts after them.
const MESH_CONTAINERS: [&str; 6] = [
    "istio-init",
    "istio-validation",
    "istio-proxy",
    "linkerd-init",
    "linkerd-network-validator",
    "linkerd-proxy",
];
/// The variables that give a pod an AWS identity. Static keys would outrank each of these, for
/// every AWS service.
const AWS_IDENTITIES: [&str; 5] = [
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_SHARED_CREDENTIALS_FILE",
    "AWS_PROFILE",
];
/// The agent image's own user.
const NON_ROOT_USER: u32 = 65532;

/// Works out the patch that gives a labelled pod its sidecar.
pub struct Injector {
    pub sidecar: SidecarConfig,
    pub audit: Detail,
    pub audit_when_full: WhenFull,
    pub operator_url: String,
    pub ca_pem: String,
    /// The AWS region for a pod that has none of its own.
    pub region: String,
}

/// The steps of a JSON patch for a pod, and warnings for whoever creates it.
#[derive(Debug, Default)]
pub struct Injection {
    pub patch: Vec<Value>,
    pub warnings: Vec<String>,
}

impl Injector {
    /// Returns the patch for a pod, which is empty if it needs none, or the reason to refuse the
    /// pod.
    pub fn inject(&self, pod: &Value, namespace: &str) -> Result<Injection, String> {
        let spec = &pod["spec"];
        let mut injection = Injection::default();

        match pod["metadata"]["labels"][LABEL].as_str() {
            Some("true") => {}
            None | Some("false") => return Ok(injection),
            Some(other) => {
                return Err(format!(
                    "the label {LABEL} is {}, and must be \"true\" or \"false\"",
                    quoted(other)
                ));
            }
        }

        connect_containers(pod, &self.variables(pod)?, &mut injection)?;

        allow_eviction(pod, &mut injection);

        let sidecar = self.container(pod, namespace)?;
        let init_containers = items(&spec["initContainers"]);
        match init_containers
            .iter()
            .position(|container| name(container) == SIDECAR)
        {
            // A native sidecar of this name is from an earlier run of the webhook.
            Some(index) if init_containers[index]["restartPolicy"] == "Always" => {
                replace_if_foreign(spec, index, sidecar, &mut injection);
                return Ok(injection);
            }
            None if named(items(&spec["containers"]), SIDECAR).is_none() => {
                add_sidecar(spec, sidecar, &mut injection)?;
            }
            _ => {
                return Err(format!(
                    "the container name {SIDECAR} is Keyfold's; rename yours"
                ));
            }
        }

        if spec["hostNetwork"] == true && spec["dnsPolicy"] != "ClusterFirstWithHostNet" {
            injection.warnings.push(
                "Keyfold's sidecar needs cluster DNS: set dnsPolicy: ClusterFirstWithHostNet"
                    .to_owned(),
            );
        }
        for (endpoint, address) in [("AWS", aws_address(pod)?), ("transit", vault_address(pod)?)] {
            if address.is_some() && pod["metadata"]["annotations"][CONTAINERS].is_string() {
                injection.warnings.push(format!(
                    "every container can reach the {endpoint} endpoint, whatever {CONTAINERS} says"
                ));
            }
        }
        Ok(injection)
    }

    /// The environment variables for the pod's own containers.
    fn variables(&self, pod: &Value) -> Result<Vec<Variables>, String> {
        let group = |pairs: &[(&'static str, &str)], rivals| Variables {
            pairs: pairs
                .iter()
                .map(|&(name, value)| (name, value.to_owned()))
                .collect(),
            rivals,
        };

        let mut groups = vec![group(&[("KEYFOLD_SOCKET", POD_SOCKET)], &[])];
        if let Some(address) = aws_address(pod)? {
            let endpoint = format!("http://{address}");
            groups.push(group(&[("AWS_ENDPOINT_URL_KMS", &endpoint)], &[]));
        }
        if let Some(address) = vault_address(pod)? {
            groups.push(group(&[("VAULT_ADDR", &format!("http://{address}"))], &[]));
        }
        if pod["metadata"]["annotations"][AWS_KMS] == "standalone" {
            groups.push(group(
                &[
                    ("AWS_ACCESS_KEY_ID", "keyfold"),
                    ("AWS_SECRET_ACCESS_KEY", "keyfold"),
                ],
                &AWS_IDENTITIES,
            ));
            groups.push(group(
                &[
                    ("AWS_REGION", &self.region),
                    ("AWS_DEFAULT_REGION", &self.region),
                ],
                &[],
            ));
        }
        Ok(groups)
    }

    fn audit_detail(&self, pod: &Value) -> Result<Detail, String> {
        match pod["metadata"]["annotations"][AUDIT].as_str() {
            None => Ok(self.audit),
            Some("full") => Ok(Detail::Full),
            Some("summary") => Ok(Detail::Summary),
            Some(other) => Err(format!(
                "the annotation {AUDIT} is {}, and must be full or summary",
                quoted(other)
            )),
        }
    }

    /// The sidecar's container.
    fn container(&self, pod: &Value, namespace: &str) -> Result<Value, String> {
        let spec = &pod["spec"];
        let service_account = spec["serviceAccountName"]
            .as_str()
            .filter(|name| !name.is_empty())
            .unwrap_or("default");
        let spool_limit = setting(pod, SPOOL_LIMIT, "a whole number")?
            .unwrap_or(self.sidecar.spool_limit_mebibytes);

        let mut arguments = vec![
            "serve".to_owned(),
            format!("--operator={}", self.operator_url),
            format!("--caller={namespace}:{service_account}"),
            "--token-file=/var/run/keyfold-token/token".to_owned(),
            "--spool-folder=/var/spool/keyfold".to_owned(),
            format!("--spool-limit-bytes={}", u64::from(spool_limit) << 20),
        ];
        if self.audit_detail(pod)? == Detail::Summary {
            arguments.push("--audit-summary".to_owned());
        }
        if self.audit_when_full == WhenFull::Drop {
            arguments.push("--audit-drops-when-full".to_owned());
        }

        // A port on the node would clash between pods.
        let default_port = if spec["hostNetwork"] == true {
            0
        } else {
            self.sidecar.metrics_port
        };
        let metrics_port = setting(pod, METRICS_PORT, "a port")?.unwrap_or(default_port);
        let metrics_port = Some(metrics_port).filter(|&port| port != 0);
        arguments.extend(metrics_port.map(|port| format!("--metrics-port={port}")));

        arguments.extend(aws_address(pod)?.map(|address| format!("--aws={address}")));
        arguments.extend(vault_address(pod)?.map(|address| format!("--vault={address}")));

        let probe = probe_command(pod)?;
        let resources = sidecar_resources(&self.sidecar.resources, pod)?;
        let port =
            metrics_port.map(|port| json!({"name": "keyfold-metrics", "containerPort": port}));
        Ok(json!({
            "name": SIDECAR,
            "image": self.sidecar.image,
            "imagePullPolicy": self.sidecar.image_pull_policy,
            "restartPolicy": "Always",
            "args": arguments,
            "env": [{"name": CA_VARIABLE, "value": self.ca_pem}],
            "ports": Vec::from_iter(port),
            "startupProbe": {
                "exec": {"command": probe},
                "periodSeconds": 1,
                "timeoutSeconds": 5,
                "failureThreshold": 600,
            },
            "resources": resources,
            "securityContext": security_context(spec),
            "volumeMounts": [
                {"name": SOCKET_VOLUME, "mountPath": SOCKET_FOLDER},
                {"name": TOKEN_VOLUME, "mountPath": "/var/run/keyfold-token", "readOnly": true},
                {"name": SPOOL_VOLUME, "mountPath": "/var/spool/keyfold"},
            ],
        }))
    }
}

/// This comes last, since it shifts the indices that the other steps use.
fn add_sidecar(spec: &Value, sidecar: Value, injection: &mut Injection) -> Result<(), String> {
    let volumes = volumes();
    if let Some(taken) = volumes
        .iter()
        .map(name)
        .find(|ours| named(items(&spec["volumes"]), ours).is_some())
    {
        return Err(format!(
            "the volume name {taken} is Keyfold's; rename yours"
        ));
    }
    injection.append(spec, "/spec", "volumes", volumes);

    let init_containers = items(&spec["initContainers"]);
    if init_containers.is_empty() {
        injection.add("/spec/initContainers".to_owned(), json!([sidecar]));
    } else {
        let last_of_mesh = init_containers.iter().rposition(is_mesh);
        let index = last_of_mesh.map_or(0, |index| index + 1);
        injection.add(format!("/spec/initContainers/{index}"), sidecar);
    }
    Ok(())
}

/// Replaces a sidecar that was made for another cluster or caller, as in a pod that is restored or
/// copied. Any other stays, since another webhook may have changed it on purpose.
fn replace_if_foreign(spec: &Value, index: usize, sidecar: Value, injection: &mut Injection) {
    if made_for(&spec["initContainers"][index]) == made_for(&sidecar) {
        return;
    }

    let mut lacking = volumes();
    lacking.retain(|volume| named(items(&spec["volumes"]), name(volume)).is_none());
    injection.append(spec, "/spec", "volumes", lacking);

    let path = format!("/spec/initContainers/{index}");
    injection
        .patch
        .push(json!({"op": "replace", "path": path, "value": sidecar}));
}

/// The CA, operator and caller that a sidecar's container names.
fn made_for(sidecar: &Value) -> [Option<&str>; 3] {
    let argument = |flag: &str| {
        let mut arguments = items(&sidecar["args"]).iter();
        arguments.find_map(|argument| argument.as_str()?.strip_prefix(flag))
    };
    let ca = named(items(&sidecar["env"]), CA_VARIABLE).and_then(|ca| ca["value"].as_str());

    [ca, argument("--operator="), argument("--caller=")]
}

/// Adds the sidecar's volumes to those that the pod's owner has called safe to lose.
fn allow_eviction(pod: &Value, injection: &mut Injection) {
    let annotations = &pod["metadata"]["annotations"];
    let listed = annotations[SAFE_TO_EVICT].as_str().unwrap_or_default();

    let mut volumes: Vec<&str> = listed.split(',').filter(|name| !name.is_empty()).collect();
    for ours in [SOCKET_VOLUME, SPOOL_VOLUME] {
        if !volumes.contains(&ours) {
            volumes.push(ours);
        }
    }

    let list = volumes.join(",");
    if !annotations.is_object() {
        injection.add(
            "/metadata/annotations".to_owned(),
            json!({SAFE_TO_EVICT: list}),
        );
    } else if list != listed {
        // A JSON pointer writes a slash as `~1`.
        let path = format!("/metadata/annotations/{}", SAFE_TO_EVICT.replace('/', "~1"));
        injection.add(path, list.into());
    }
}

/// The sidecar's startup probe, which decides whether the pod's containers wait for the operator.
fn probe_command(pod: &Value) -> Result<Vec<&'static str>, String> {
    // A classic mesh proxy starts after every init container, so waiting for the network would
    // never end.
    let has_classic_proxy = items(&pod["spec"]["containers"]).iter().any(is_mesh);
    let waits = setting(pod, WAIT_FOR_OPERATOR, "true or false")?.unwrap_or(!has_classic_proxy);

    let mut command = vec!["/keyfold-agent", "probe"];
    if !waits {
        command.push("--live");
    }
    Ok(command)
}

fn security_context(pod_spec: &Value) -> Value {
    let mut security = json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });

    // The sidecar runs under the pod's user id, unless that is root.
    if pod_spec["securityContext"]["runAsUser"] == 0 {
        security["runAsUser"] = NON_ROOT_USER.into();
    }
    security
}

/// A group of environment variables. A container that sets any of them, or a rival, gets none.
struct Variables {
    pairs: Vec<(&'static str, String)>,
    /// Other variables that do the same job.
    rivals: &'static [&'static str],
}

/// The address on which the sidecar serves the AWS KMS protocol, if the pod asks for that.
fn aws_address(pod: &Value) -> Result<Option<String>, String> {
    match pod["metadata"]["annotations"][AWS_KMS].as_str() {
        None | Some("false") => Ok(None),
        Some("true" | "standalone") => {
            loopback_address(pod, AWS_KMS, AWS_KMS_PORT, DEFAULT_AWS_KMS_PORT).map(Some)
        }
        Some(other) => Err(format!(
            "the annotation {AWS_KMS} is {}, not true, standalone or false",
            quoted(other)
        )),
    }
}

/// The same for the protocol of Vault's transit engine.
fn vault_address(pod: &Value) -> Result<Option<String>, String> {
    let is_wanted = setting::<bool>(pod, VAULT_TRANSIT, "true or false")? == Some(true);
    let address = || {
        loopback_address(
            pod,
            VAULT_TRANSIT,
            VAULT_TRANSIT_PORT,
            DEFAULT_VAULT_TRANSIT_PORT,
        )
    };
    is_wanted.then(address).transpose()
}

fn loopback_address(
    pod: &Value,
    annotation: &str,
    port_annotation: &str,
    default_port: u16,
) -> Result<String, String> {
    if pod["spec"]["hostNetwork"] == true {
        return Err(format!(
            "{annotation} is refused with hostNetwork: every process on the node could use this pod's keys"
        ));
    }

    let port = setting::<std::num::NonZeroU16>(pod, port_annotation, "a port")?;
    Ok(format!(
        "127.0.0.1:{}",
        port.map_or(default_port, Into::into)
    ))
}

/// The volumes to add. The spool has no `sizeLimit`, because exceeding one evicts the pod, and the
/// agent keeps its own limit.
fn volumes() -> Vec<Value> {
    let token = json!({
        "serviceAccountToken": {
            "audience": TOKEN_AUDIENCE,
            "expirationSeconds": 3600,
            "path": "token",
        },
    });

    vec![
        json!({"name": SOCKET_VOLUME, "emptyDir": {"medium": "Memory"}}),
        json!({"name": TOKEN_VOLUME, "projected": {"sources": [token]}}),
        json!({"name": SPOOL_VOLUME, "emptyDir": {}}),
    ]
}

/// Gives the socket to the containers that the annotation names, or else to all but a mesh's.
fn connect_containers(
    pod: &Value,
    variables: &[Variables],
    injection: &mut Injection,
) -> Result<(), String> {
    let chosen = setting::<String>(pod, CONTAINERS, "a list")?;
    let chosen: Option<Vec<&str>> = chosen
        .as_ref()
        .map(|list| list.split(',').map(str::trim).collect());
    let containers = || {
        let list = |list: &'static str| {
            items(&pod["spec"][list])
                .iter()
                .enumerate()
                .map(move |(index, item)| (list, index, item))
        };
        list("initContainers").chain(list("containers"))
    };

    if let Some(unknown) = chosen
        .iter()
        .flatten()
        .find(|wanted| containers().all(|(.., item)| name(item) != **wanted))
    {
        return Err(format!(
            "the annotation {CONTAINERS} names {}, which is not a container of this pod",
            quoted(unknown)
        ));
    }

    for (list, index, container) in containers() {
        let wanted = chosen.as_ref().map_or(!is_mesh(container), |chosen| {
            chosen.contains(&name(container))
        });
        if wanted && name(container) != SIDECAR {
            let path = format!("/spec/{list}/{index}");
            connect_container(container, &path, variables, injection);
        }
    }
    Ok(())
}

/// Adds whatever the container lacks of the socket's mount and the variables.
fn connect_container(
    container: &Value,
    path: &str,
    variables: &[Variables],
    injection: &mut Injection,
) {
    if named(items(&container["volumeMounts"]), SOCKET_VOLUME).is_none() {
        // The mount is read-only, so that no container can put its own socket in the agent's place.
        let mount = json!({"name": SOCKET_VOLUME, "mountPath": SOCKET_FOLDER, "readOnly": true});
        injection.append(container, path, "volumeMounts", vec![mount]);
    }

    let is_unset = |name: &&str| named(items(&container["env"]), name).is_none();
    let lacking = variables.iter().filter(|group| {
        let names = group.pairs.iter().map(|(name, _)| name);
        names.chain(group.rivals).all(is_unset)
    });
    let added: Vec<Value> = lacking
        .flat_map(|group| &group.pairs)
        .map(|(name, value)| json!({"name": name, "value": value}))
        .collect();
    if !added.is_empty() {
        injection.append(container, path, "env", added);
    }
}

impl Injection {
    fn add(&mut self, path: String, value: Value) {
        self.patch
            .push(json!({"op": "add", "path": path, "value": value}));
    }

    /// Appends to a list of `parent`, or adds the list if there is none.
    fn append(&mut self, parent: &Value, parent_path: &str, list: &str, values: Vec<Value>) {
        if parent[list].is_array() {
            for value in values {
                self.add(format!("{parent_path}/{list}/-"), value);
            }
        } else {
            self.add(format!("{parent_path}/{list}"), values.into());
        }
    }
}

fn is_mesh(container: &Value) -> bool {
    MESH_CONTAINERS.contains(&name(container))
}

image:
  # The images are PREFIX/keyfold-operator:TAG and PREFIX/keyfold-agent:TAG, as `make images` names them.
  prefix: localhost
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # For the operator. Pods with a sidecar need their own.
  pullSecrets: []

# Holds the sealed keys. It is made if it is missing, and is never removed.
keyNamespace: keyfold-keys

# Leave `module` empty for a SoftHSM2 token on a volume. That is no hardware root.
hsm:
  # The PKCS#11 library, brought in by `operator.extraVolumes` or by an image built on ours.
  module: ""
  # Give one of these two.
  tokenLabel: ""
  tokenSerial: ""
  # A Secret in the release's namespace, with the PIN under the key `pin`.
  pinSecret: ""
  sessions: 8
  timeout: 5s
  # The vendor's number for AES-KWP. 0 tries the standard ones.
  keyWrapMechanism: 0

softhsm:
  # The claim is kept on uninstall: the root key is on it.
  storageClass: ""
  size: 1Gi

# These go into each key's ARN when it is made.
arn:
  region: local
  account: "000000000000"

# How long a sidecar may use a key without hearing from the operator: 10s to 10m.
leaseTime: 10m
# Of each replica's TLS certificate, which is renewed halfway through.
certificateLifetime: 30d

operator:
  replicas: 1
  logLevel: info
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  # On OpenShift, set runAsUser and fsGroup to null.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    fsGroup: 65532
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  initContainers: []

sidecar:
  resources:
    requests: {cpu: 10m, memory: 16Mi}
    # A quota on limits refuses a pod whose sidecar has none.
    limits: {cpu: "1", memory: 96Mi}
  # 0 serves metrics on the socket only.
  metricsPort: 9471
  # Ciphertext that may wait on disk for clients that send everything before they read.
  spoolLimitMebibytes: 4096

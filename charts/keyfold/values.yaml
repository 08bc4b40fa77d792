image:
  # The images are PREFIX/keyfold-operator:TAG and PREFIX/keyfold-agent:TAG, as `make images` names them.
  prefix: localhost
  # The chart's appVersion if empty.
  tag: ""
  # Each pins its image, as sha256:HEX. The tag is then only a name, so change these with every upgrade.
  operatorDigest: ""
  agentDigest: ""
  pullPolicy: IfNotPresent
  # For the operator. Pods with a sidecar need their own.
  pullSecrets: []

# Holds the sealed keys. It is made if it is missing, and is never removed.
keyNamespace: keyfold-keys

# With neither `roots` nor `hsms`, the root is in a SoftHSM2 token on a volume. That is no hardware root.

# Roots that outside keys protect. Any one protector opens its root. The folder examples/ has one file for each cloud.
# A protector takes every field that it has in config/operator.yaml. The values below that end in `secret` or
# `Secret` each mount a Secret from the release's namespace, in place of a field that names a file.
roots: []
#  - partition: main
#    environments: [default]               # all, if left out
#    protectors:
#      - name: aws
#        awsKms: {keyArn: "arn:aws:kms:REGION:ACCOUNT:key/ID"}
#      - name: vault
#        vaultTransit:
#          address: https://vault.example.com:8200
#          key: keyfold
#          role: keyfold                   # or tokenSecret, with the key `token`
#          audience: vault                 # logs in with a token for this audience, in place of the pod's own
#          caSecret: vault-ca              # with the key `ca.crt`
#      - name: azure
#        kmsPlugin:
#          socket: /run/kms/azure.sock
#          macKeySecret: azure-mac         # with the key `key`
#          container: {image: YOUR_REGISTRY/NAME:TAG}  # runs beside the operator, and shares the socket's folder
#      - name: tpm
#        pkcs11: {module: /opt/tpm/libtpm2_pkcs11.so, tokenLabel: keyfold, pinSecret: tpm-pin}  # with the key `pin`
#      - name: file
#        file: {secret: root-key}          # with the key `key`: 32 bytes, raw, in hex or in base64

recovery:
  # Each key version is also encrypted to these age recipients, so that it survives the loss of the root.
  # `keyfold recovery init` makes one. Its private half stays offline.
  recipients: []

# Every key version is written to this bucket before it encrypts, so that it survives the loss of the cluster.
# See docs/mirror/README.md.
mirror:
  # s3://BUCKET/PREFIX?region=REGION, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX?account=ACCOUNT
  url: ""
  # True takes the keys from another cluster's mirror, and never writes to it.
  follow: false
  # Each new value, such as today's date, takes the prefix over from another cluster once.
  takeOver: ""
  pollInterval: 5s
  # A Secret in the release's namespace, whose keys become the operator's environment variables, such as
  # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Leave it empty to use the service account's cloud identity.
  credentialsSecret: ""

# Entries with the same partition hold the same roots, and stand in for each other.
hsms: []
#  - module: /opt/hsm/libvendor-pkcs11.so  # brought in by operator.extraVolumes, or by an image built on ours
#    tokenLabel: keyfold                   # or tokenSerial
#    pinSecret: hsm-pin                    # in the release's namespace, with the key `pin`; or pinCommand: [...]
#    partition: main
#    environments: [default]               # all, if left out
#    sessions: 8
#    timeout: 5s
#    adoptRoots: [{label: prod-kek-2026}]  # a key that your HSM team has made; Keyfold then makes none
#    profile: {}                           # with initString and userType, see docs/hsm/README.md

softhsm:
  # True keeps the SoftHSM2 token beside `roots` or `hsms`, as the partition `main`, while you move off it.
  # Give the new root another partition, and set `retiredPartitions: [main]`.
  keepWithHsms: false
  # The claim is kept on uninstall: the root key is on it.
  storageClass: ""
  size: 1Gi

# The values that the namespace label keyfold.dev/environment may have. Each has its own roots.
environments: [default]
# These partitions take no new records, and the next RootRotation moves theirs away.
retiredPartitions: []
rootRotation:
  minInterval: 1h
  # What the authenticator must say of the user, such as {example.com/amr: mfa}.
  requiredExtra: {}
# For a second cluster that uses another's keys: it makes and destroys no versions.
adoptOnly: false

# These go into each key's ARN when it is made.
arn:
  region: xx-local-1
  account: "000000000000"

aws:
  # The service accounts that IAM roles and users stand for, in AWS key policies and grants: see docs/aws-policies.md.
  principals: []
#    - {arn: "arn:aws:iam::123456789012:role/tenant-*-app", namespace: shop, serviceAccount: api}

# How long a sidecar may use a key without hearing from the operator: 30s to 10m.
leaseTime: 10m
# Of each replica's TLS certificate, which is renewed halfway through.
certificateLifetime: 30d

# The rates are for each replica. Calls that a sidecar serves from a lease do not count.
limits:
  # To the operator, for each service account.
  callsPerSecond: 10000
  # For each namespace: operations with origin HSM keys, and management calls.
  hsmCallsPerSecond: 1000
  keysPerNamespace: 1000

# The operator watches labelled pods and all service accounts, and so checks tokens by itself. With
# `false` it may read neither, and has the API server review each busy pod's token every minute.
watchPods: true

# With `summary`, sidecars count successful uses of keys, and give them no audit lines of their own.
audit: full
# While an audit sink is too slow: `refuse` operations, or let them go ahead and `drop` their lines.
auditWhenFull: refuse

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitors: false
  rules: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # For all of these, such as the label that your Prometheus selects by.
  labels: {}

networkPolicy:
  # Lets only labelled pods reach the key service. That shuts out sidecars on the host's network.
  enabled: false
  # Who may reach the webhooks and the metrics, as NetworkPolicy peers. Empty is everyone.
  apiServer: []
  scrapers: []

serviceAccount:
  # These can give the operator a cloud identity, such as by eks.amazonaws.com/role-arn.
  annotations: {}

operator:
  # The default is 3, spread over zones, or 1 with SoftHSM2.
  replicas: null
  logLevel: info
  # The pods listen on these. The Service's ports stay the same. See docs/network.md.
  # On private GKE, set webhook to 10250, which its firewall lets the API server reach.
  ports: {keys: 8443, webhook: 9443, metrics: 8080}
  # True is for a cluster whose API server cannot reach pods, such as EKS with an overlay network.
  # The release's namespace must then allow the Pod Security level `privileged`.
  hostNetwork: false
  # The limit fits 10,000 keys and 8,000 sidecars on each replica: see Sizing in docs/performance.md.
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
  podLabels: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  initContainers: []

sidecar:
  # With no CPU limit here, a pod that has CPU limits gets a sidecar of its own shape. See docs/sidecar.md.
  resources:
    requests: {cpu: 10m, memory: 16Mi}
    limits: {memory: 96Mi}
  # 0 serves metrics on the socket only.
  metricsPort: 9471
  # Ciphertext that may wait on disk for clients that send everything before they read.
  spoolLimitMebibytes: 4096

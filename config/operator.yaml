# The config of the operator, and of `keyfold dev --config`. The chart writes it from its values.
# Apart from `hsms`, these are the defaults.

# Entries with the same partition hold the same roots, and stand in for each other.
hsms:
  - module: /opt/hsm/libvendor-pkcs11.so
    tokenLabel: keyfold # or tokenSerial
    pinFile: /etc/keyfold-pin/0/pin # or pinCommand: [program, argument]
    partition: main
    environments: [default]
    sessions: 8
    timeout: 5s
    # initString: "configdir='sql:/var/lib/nss'" # for a module that takes its settings in C_Initialize
    # userType: 1 # the CKU_ number to log in as
    # adoptRoots: [{label: prod-kek-2026, environment: default, generation: 1}] # Keyfold then makes no root
    # The device is probed for the following, so set one only to overrule the probe. See docs/hsm/README.md.
    # keyWrapMechanism: 0x8000216F # the number for AES-KWP; this one is CloudHSM's
    # profile: {gcmNonce: overwritten, omit: {root: [CKA_COPYABLE]}}

# Partitions whose roots are wrapped by outside keys. Any one protector opens a root.
roots: []
#  - partition: cloud # `main` if left out; no HSM may have the same one
#    environments: [default] # all, if left out
#    checkInterval: 2m # how often each protector is asked to open its copy again
#    timeout: 10s # for one call
#    protectors: # 1 to 8
#      - name: aws
#        awsKms:
#          keyArn: arn:aws:kms:REGION:ACCOUNT:key/ID # and perhaps roleArn, externalId and endpoint
#      - name: vault
#        vaultTransit:
#          address: https://vault.example.com:8200
#          key: keyfold
#          mount: transit # and perhaps namespace
#          caFile: /etc/vault/ca.crt # the system's authorities, if left out
#          role: keyfold # for the Kubernetes method; or tokenFile, which something else keeps fresh
#          authMount: kubernetes
#          jwtFile: /var/run/secrets/kubernetes.io/serviceaccount/token
#      - name: azure
#        kmsPlugin:
#          socket: /run/kms/azure.sock # of any Kubernetes KMS v2 plugin
#          macKeyFile: /etc/azure-mac/key # signs the copy; needed if anyone can encrypt to the key, as in Azure
#      - name: tpm
#        pkcs11:
#          module: /opt/tpm/libtpm2_pkcs11.so # and perhaps initString and userType
#          tokenLabel: tpm # or tokenSerial
#          pinFile: /etc/tpm/pin # or pinCommand: [program, argument]
#          keyLabel: keyfold-protector # of the RSA pair
#          signingKeyLabel: keyfold-protector-signing # of the P-256 pair
#      - name: file
#        file:
#          path: /etc/root/key # 32 bytes, raw, in hex or in base64

# Each key version is also encrypted to these age recipients (age1...). `keyfold recovery init` makes one.
recovery:
  recipients: []

# Every key version is written here before it encrypts. docs/mirror/README.md has the other kinds of URL.
# mirror:
#   url: s3://BUCKET/PREFIX?region=REGION # and perhaps &endpoint=URL
#   follow: false # true takes the keys from the mirror, and never writes to it
#   takeOver: "" # each new value takes the prefix over from another cluster once
#   pollInterval: 5s # 1s to 30s

# How many replicas run. It is only for the report of which losses are survived.
replicas: 1

# Keyfold's own SoftHSM2 token, as the partition `main`. It is used by default if `hsms` and `roots` are empty.
softhsm: false
softhsmFolder: /var/lib/keyfold/softhsm

environments: [default]
retiredPartitions: []
rootRotation:
  minInterval: 1h
  requiredExtra: {}
adoptOnly: false
limits:
  callsPerSecond: 10000
  hsmCallsPerSecond: 1000
  keysPerNamespace: 1000
watchPods: true
audit: full
auditWhenFull: refuse

keyNamespace: keyfold-keys
name: keyfold
ports: {keys: 8443, webhook: 9443, metrics: 8080}
arn:
  region: local
  account: "000000000000"
leaseTime: 10m
certificateLifetime: 30d

sidecar:
  image: localhost/keyfold-agent:0.2.0
  imagePullPolicy: IfNotPresent
  resources: {}
  metricsPort: 9471
  spoolLimitMebibytes: 4096

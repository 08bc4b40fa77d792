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
    # keyWrapMechanism: 0x80002171 # the vendor's number for AES-KWP, if it has neither 0x210B nor 0x210A
# Keyfold's own SoftHSM2 token, as the partition `main`. It is used by default if `hsms` is empty.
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
auditWhenFull: refuse

keyNamespace: keyfold-keys
name: keyfold
arn:
  region: local
  account: "000000000000"
leaseTime: 10m
certificateLifetime: 30d

sidecar:
  image: localhost/keyfold-agent:0.1.0
  imagePullPolicy: IfNotPresent
  resources: {}
  metricsPort: 9471
  spoolLimitMebibytes: 4096

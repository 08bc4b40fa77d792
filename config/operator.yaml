# The operator's config. The chart writes it from its values. Apart from `hsm`, these are the defaults.

# Without `hsm`, the operator keeps a SoftHSM2 token in `softhsmFolder`.
hsm:
  module: /opt/hsm/libvendor-pkcs11.so
  tokenLabel: keyfold # or tokenSerial
  pinFile: /etc/keyfold-pin/pin
  sessions: 8
  timeout: 5s
  # keyWrapMechanism: 0x80002171 # the vendor's number for AES-KWP, if it has neither 0x210B nor 0x210A
softhsmFolder: /var/lib/keyfold/softhsm
rootLabel: keyfold-default-main-1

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

apiVersion: kms.keyfold.dev/v1
kind: RotationPolicy
metadata:
  name: quarterly
spec:
  keys: [orders]
  period: 90d

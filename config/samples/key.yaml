apiVersion: kms.keyfold.dev/v1
kind: KmsKey
metadata:
  name: orders
spec:
  description: Order records
  # Each new value rotates the key once.
  rotationRequest: initial

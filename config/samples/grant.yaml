apiVersion: kms.keyfold.dev/v1
kind: KeyGrant
metadata:
  name: orders-default
spec:
  key: orders
  grantee:
    serviceAccount: default
  operations: [Encrypt, Decrypt, GenerateDataKey, ReEncryptFrom, ReEncryptTo]

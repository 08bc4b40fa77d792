apiVersion: kms.keyfold.dev/v1
kind: KmsKey
metadata: {name: orders}
spec: {partitionBy: [tenant]}
---
apiVersion: kms.keyfold.dev/v1
kind: KmsKey
metadata: {name: plain}
spec: {rotationRequest: second}
---
apiVersion: kms.keyfold.dev/v1
kind: KeyGrant
metadata: {name: orders}
spec: {key: orders, grantee: {serviceAccount: default}, operations: [Encrypt, Decrypt]}
---
apiVersion: kms.keyfold.dev/v1
kind: KeyGrant
metadata: {name: plain}
spec: {key: plain, grantee: {serviceAccount: default}, operations: [Encrypt, Decrypt, GenerateDataKey]}

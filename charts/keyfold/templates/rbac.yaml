{{- define "keyfold.binding" -}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ index . 1 }}, name: keyfold}
subjects:
  - {kind: ServiceAccount, name: keyfold, namespace: {{ quote (index . 0).Release.Namespace }}}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: keyfold
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "keyfold.labels" . | nindent 4 }}
  {{- with (.Values.serviceAccount | default dict).annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keyfold
  labels: {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - apiGroups: [kms.keyfold.dev]
    resources: [kmskeys, keygrants, rotationpolicies, rootrotations, keystores]
    verbs: [get, list, watch]
  # For the socket's management routes, each of which is first checked against the caller's own RBAC.
  # A KmsKey is deleted only to take back a creation that could not be carried out.
  - {apiGroups: [kms.keyfold.dev], resources: [kmskeys, keygrants, rotationpolicies], verbs: [create, patch, delete]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  - apiGroups: [kms.keyfold.dev]
    resources: [kmskeys/status, keygrants/status, rotationpolicies/status, rootrotations/status, keystores/status]
    verbs: [update]
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  {{- if ne (toString .Values.watchPods) "false" }}
  # To know whose tokens are still good. The operator asks only for their metadata.
  - {apiGroups: [""], resources: [pods, serviceaccounts], verbs: [list, watch]}
  {{- end }}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [keyfold]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: keyfold
  labels: {{- include "keyfold.labels" . | nindent 4 }}
{{ include "keyfold.binding" (list . "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: keyfold
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [keyfold], verbs: [get, update]}
  # For KeyStores' credentials. The operator asks only for Secrets of type keyfold.dev/key-store.
  - {apiGroups: [""], resources: [secrets], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: keyfold
  namespace: {{ quote .Values.keyNamespace }}
  labels: {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, update, patch, delete]}
{{- range list .Release.Namespace .Values.keyNamespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: keyfold
  namespace: {{ quote . }}
  labels: {{- include "keyfold.labels" $ | nindent 4 }}
{{ include "keyfold.binding" (list $ "Role") }}
{{- end }}
---
# Whoever administers a namespace manages its keys. The built-in `edit` role only sees them.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keyfold-admin
  labels:
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - apiGroups: [kms.keyfold.dev]
    resources: [kmskeys, keygrants, rotationpolicies]
    verbs: [get, list, watch, create, update, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keyfold-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - apiGroups: [kms.keyfold.dev]
    resources: [kmskeys, keygrants, rotationpolicies, keystores]
    verbs: [get, list, watch]
---
# Bound to nobody until you bind it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keyfold-root-custodian
  labels: {{- include "keyfold.labels" . | nindent 4 }}
rules:
  - {apiGroups: [kms.keyfold.dev], resources: [rootrotations], verbs: [get, list, watch, create, delete]}
  - {apiGroups: [kms.keyfold.dev], resources: [roots], verbs: [rotate]}

{{- define "keyfold.optedIn" -}}
- {key: keyfold.dev/inject, operator: Exists}
- {key: keyfold.dev/inject, operator: NotIn, values: ["false"]}
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: keyfold
  labels: {{- include "keyfold.labels" . | nindent 4 }}
webhooks:
  - name: inject.keyfold.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 5
    # The operator fills in caBundle.
    clientConfig:
      service: {name: keyfold, namespace: {{ quote .Release.Namespace }}, path: /inject}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    objectSelector:
      matchExpressions:
        {{- include "keyfold.optedIn" . | nindent 8 }}
        # The operator's own pods must start while it is down.
        - {key: app.kubernetes.io/name, operator: NotIn, values: [keyfold]}
---
# Catches what the webhook cannot: a label added to a running pod, or a sidecar that another webhook removed.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: keyfold-sidecar
  labels: {{- include "keyfold.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE, UPDATE]}
    objectSelector:
      matchExpressions: {{- include "keyfold.optedIn" . | nindent 8 }}
  matchConditions:
    # A pod that was labelled before Keyfold was installed can still be updated and deleted.
    - name: is-opting-in
      expression: >-
        object.metadata.?labels[?'keyfold.dev/inject'].orValue('false') != 'false' &&
        (oldObject == null || oldObject.metadata.?labels[?'keyfold.dev/inject'].orValue('false') == 'false')
  validations:
    - expression: object.spec.?initContainers.orValue([]).exists(container, container.name == 'keyfold-agent')
      message: this pod has the label keyfold.dev/inject but no sidecar; put the label on the pod when it is created
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: keyfold-sidecar
  labels: {{- include "keyfold.labels" . | nindent 4 }}
spec:
  policyName: keyfold-sidecar
  validationActions: [Deny]

{{/* The CRDs and the webhook belong to the whole cluster, so there is one release, and names are fixed. */}}

{{- define "keyfold.selector" -}}
app.kubernetes.io/name: keyfold
app.kubernetes.io/component: operator
{{- end }}

{{- define "keyfold.labels" -}}
app.kubernetes.io/name: keyfold
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Neither `helm uninstall` nor Argo CD removes an object that has these. */}}
{{- define "keyfold.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
{{- end }}

{{/* Takes the root context and "operator" or "agent". */}}
{{- define "keyfold.image" -}}
{{- $root := index . 0 -}}
{{ printf "%s/keyfold-%s:%s" $root.Values.image.prefix (index . 1) (default $root.Chart.AppVersion $root.Values.image.tag) | quote }}
{{- end }}

{{- define "keyfold.podSettings" -}}
securityContext: {{ toJson .Values.operator.podSecurityContext }}
imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
nodeSelector: {{ toJson .Values.operator.nodeSelector }}
tolerations: {{ toJson .Values.operator.tolerations }}
{{- with .Values.operator.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- end }}

{{- define "keyfold.containerSettings" -}}
image: {{ include "keyfold.image" (list . "operator") }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{ toJson .Values.operator.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "keyfold.config" -}}
{{- with .Values.hsm }}
{{- if .module }}
{{- if eq (empty .tokenLabel) (empty .tokenSerial) }}{{ fail "with hsm.module, set either hsm.tokenLabel or hsm.tokenSerial" }}{{ end }}
hsm:
  module: {{ quote .module }}
  {{- if .tokenLabel }}
  tokenLabel: {{ quote .tokenLabel }}
  {{- else }}
  tokenSerial: {{ quote .tokenSerial }}
  {{- end }}
  pinFile: /etc/keyfold-pin/pin
  sessions: {{ .sessions }}
  timeout: {{ .timeout }}
  {{- with .keyWrapMechanism }}
  keyWrapMechanism: {{ int64 . }}
  {{- end }}
{{- else if or .tokenLabel .tokenSerial .pinSecret }}
{{- fail "hsm.module is empty, so the rest of hsm would be ignored and the root would be in SoftHSM2" }}
{{- end }}
{{- end }}
keyNamespace: {{ quote .Values.keyNamespace }}
arn: {{ toJson .Values.arn }}
leaseTime: {{ .Values.leaseTime }}
certificateLifetime: {{ .Values.certificateLifetime }}
sidecar:
  image: {{ include "keyfold.image" (list . "agent") }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  resources: {{ toJson .Values.sidecar.resources }}
  metricsPort: {{ int .Values.sidecar.metricsPort }}
  spoolLimitMebibytes: {{ int .Values.sidecar.spoolLimitMebibytes }}
{{- end }}

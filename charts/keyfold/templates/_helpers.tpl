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
{{- $image := $root.Values.image -}}
{{- $name := printf "%s/keyfold-%s:%s" $image.prefix (index . 1) (default $root.Chart.AppVersion $image.tag) -}}
{{ list $name (get $image (printf "%sDigest" (index . 1))) | compact | join "@" | quote }}
{{- end }}

{{/* The pods' ports as JSON. `--reuse-values` from an older chart brings none. */}}
{{- define "keyfold.ports" -}}
{{- $ports := merge (deepCopy (.Values.operator.ports | default dict)) (dict "keys" 8443 "webhook" 9443 "metrics" 8080) }}
{{- $numbers := list (int $ports.keys) (int $ports.webhook) (int $ports.metrics) }}
{{- if lt (len (uniq $numbers)) 3 }}
{{- fail "operator.ports must be three different ports" }}
{{- else if and .Values.operator.hostNetwork (has 10250 $numbers) }}
{{- fail "with operator.hostNetwork, port 10250 is the kubelet's; choose another in operator.ports" }}
{{- end }}
{{- toJson $ports }}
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
securityContext: {{- include "keyfold.restricted" . | nindent 2 }}
{{- end }}

{{- define "keyfold.restricted" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{/* Empty unless the release has a SoftHSM2 token of its own. */}}
{{- define "keyfold.softhsm" -}}
{{ if or (not (or .Values.hsms .Values.roots)) .Values.softhsm.keepWithHsms }}true{{ end }}
{{- end }}

{{- define "keyfold.replicas" -}}
{{- if kindIs "invalid" .Values.operator.replicas }}{{ ternary 3 1 (empty (include "keyfold.softhsm" .)) }}
{{- else }}{{ .Values.operator.replicas }}{{ end }}
{{- end }}

{{/* The mirror's values as JSON, which are empty without a URL. `--reuse-values` may bring none at all. */}}
{{- define "keyfold.mirror" -}}
{{- $mirror := .Values.mirror | default dict }}
{{- if and (not $mirror.url) (or $mirror.follow $mirror.takeOver) }}
{{- fail "mirror.follow and mirror.takeOver need mirror.url" }}
{{- else if and $mirror.follow $mirror.takeOver }}
{{- fail "mirror.takeOver needs mirror.follow to be false" }}
{{- else if and $mirror.follow (not (or .Values.roots .Values.hsms)) }}
{{- fail "a follower needs its leader's root; set roots or hsms" }}
{{- else if and $mirror.url .Values.adoptOnly (not $mirror.follow) }}
{{- fail "an adopt-only install writes no mirror; set mirror.follow, or remove adoptOnly" }}
{{- end }}
{{- toJson (ternary $mirror dict (not (empty $mirror.url))) }}
{{- end }}

{{- define "keyfold.config" -}}
{{- $hsms := list }}
{{- range $index, $hsm := .Values.hsms }}
{{- $entry := omit $hsm "pinSecret" }}
{{- if $hsm.pinSecret }}{{ $_ := set $entry "pinFile" (printf "/etc/keyfold-pin/%d/pin" $index) }}{{ end }}
{{- $hsms = append $hsms $entry }}
{{- end }}
hsms: {{ toJson $hsms }}
roots: {{ toJson (include "keyfold.roots" . | fromJson).roots }}
recovery:
  recipients: {{ include "keyfold.recipients" . }}
{{- with include "keyfold.mirror" . | fromJson }}
mirror: {{ toJson (omit . "credentialsSecret") }}
{{- end }}
replicas: {{ int (include "keyfold.replicas" .) }}
softhsm: {{ not (empty (include "keyfold.softhsm" .)) }}
environments: {{ toJson .Values.environments }}
retiredPartitions: {{ toJson .Values.retiredPartitions }}
rootRotation: {{ toJson .Values.rootRotation }}
adoptOnly: {{ .Values.adoptOnly }}
limits: {{ toJson .Values.limits }}
audit: {{ .Values.audit | default "full" }}
watchPods: {{ ne (toString .Values.watchPods) "false" }}
auditWhenFull: {{ .Values.auditWhenFull }}
keyNamespace: {{ quote .Values.keyNamespace }}
arn: {{ toJson .Values.arn }}
{{- with (.Values.aws).principals }}
aws: {principals: {{ toJson . }}}
{{- end }}
leaseTime: {{ .Values.leaseTime }}
certificateLifetime: {{ .Values.certificateLifetime }}
ports: {{ include "keyfold.ports" . }}
sidecar:
  image: {{ include "keyfold.image" (list . "agent") }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  resources: {{ toJson .Values.sidecar.resources }}
  metricsPort: {{ int .Values.sidecar.metricsPort }}
  spoolLimitMebibytes: {{ int .Values.sidecar.spoolLimitMebibytes }}
{{- end }}

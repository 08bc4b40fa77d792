{{- define "keyfold.monitoringMetadata" -}}
namespace: {{ quote .Release.Namespace }}
labels:
  {{- include "keyfold.labels" . | nindent 2 }}
  {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
{{- if .Values.monitoring.podMonitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: keyfold-operator
  {{- include "keyfold.monitoringMetadata" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "keyfold.selector" . | nindent 6 }}
  podMetricsEndpoints: [{port: metrics}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: keyfold-agent
  {{- include "keyfold.monitoringMetadata" . | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {keyfold.dev/inject: "true"}
  podMetricsEndpoints: [{port: keyfold-metrics}]
{{- end }}
{{- if .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: keyfold
  {{- include "keyfold.monitoringMetadata" . | nindent 2 }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | trim | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: keyfold-dashboard
  {{- include "keyfold.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  keyfold.json: {{ .Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}

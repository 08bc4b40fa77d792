{{- /* Templates, so that upgrades reach them. Kept, because removing a CRD removes every object of its kind. */}}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $definition := $.Files.Get $path | fromYaml }}
{{- $_ := set $definition.metadata "annotations" (include "keyfold.keep" $ | fromYaml) }}
{{- $_ := set $definition.metadata "labels" (include "keyfold.labels" $ | fromYaml) }}
---
{{ toYaml $definition }}
{{- end }}

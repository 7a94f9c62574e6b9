{{- /* Helm never upgrades what is in a chart's crds folder, so the definition is a template. */ -}}
{{- if .Values.crds.install }}
{{ .Files.Get "files/gmuclusters.yaml" }}
---
{{ .Files.Get "files/gmubackups.yaml" }}
{{- end }}

{{- $cluster := include "gmu-cluster.name" . }}
{{- range $name, $spec := .Values.backups }}
---
apiVersion: gmu.io/v1alpha1
kind: GmuBackup
metadata:
  name: {{ printf "%s-%s" $cluster $name | quote }}
  {{- include "gmu-cluster.metadata" $ | nindent 2 }}
spec: {{- merge (dict "cluster" $cluster) $spec | toYaml | nindent 2 }}
{{- end }}

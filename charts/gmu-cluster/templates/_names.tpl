{{- define "gmu-cluster.name" -}}
{{ .Values.name | default .Release.Name }}
{{- end -}}

{{- define "gmu-cluster.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
{{- with .Values.labels }}
labels: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.annotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

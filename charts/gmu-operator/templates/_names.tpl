{{- define "gmu.name" -}}
{{- if contains "gmu-operator" .Release.Name -}}
{{ .Release.Name }}
{{- else if eq "gmu" .Release.Name -}}
gmu-operator
{{- else -}}
{{ printf "%s-gmu-operator" .Release.Name | trunc 63 | trimSuffix "-" }}
{{- end -}}
{{- end -}}

{{/* Objects outside the release's namespace carry it in their name, so that releases do not collide. */}}
{{- define "gmu.globalName" -}}
{{ include "gmu.name" . }}:{{ .Release.Namespace }}
{{- end -}}

{{/* The managed namespaces, joined by commas. Empty means all. */}}
{{- define "gmu.namespaces" -}}
{{ prepend (.Values.watchNamespaces | default list) .Values.watchNamespace | compact | uniq | join "," }}
{{- end -}}

{{- define "gmu.selector" -}}
app.kubernetes.io/name: gmu-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "gmu.labels" -}}
{{ include "gmu.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end -}}

{{/* A numeric tag from a values file arrives as a float, which would print with an exponent. */}}
{{- define "gmu.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end -}}

{{- define "gmu.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "gmu.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end -}}

{{- /* To manage all namespaces, this list has one empty name. */ -}}
{{- $namespaces := include "gmu.namespaces" . | splitList "," -}}
{{- $kind := first $namespaces | empty | ternary "ClusterRole" "Role" -}}
{{- $leaseNamespace := first $namespaces | default .Release.Namespace -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "gmu.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gmu.labels" . | nindent 4 }}
{{- range $namespace := $namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ include "gmu.globalName" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "gmu.labels" $ | nindent 4 }}
rules: {{- $.Files.Get "files/rules.yaml" | trim | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ include "gmu.globalName" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "gmu.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "gmu.globalName" $ }}
{{ include "gmu.subjects" $ }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "gmu.globalName" . }}:lease
  namespace: {{ quote $leaseNamespace }}
  labels: {{- include "gmu.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [gmu-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "gmu.globalName" . }}:lease
  namespace: {{ quote $leaseNamespace }}
  labels: {{- include "gmu.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "gmu.globalName" . }}:lease
{{ include "gmu.subjects" . }}
{{- if .Values.rbac.readNodes }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "gmu.globalName" . }}:nodes
  labels: {{- include "gmu.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "gmu.globalName" . }}:nodes
  labels: {{- include "gmu.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "gmu.globalName" . }}:nodes
{{ include "gmu.subjects" . }}
{{- end }}

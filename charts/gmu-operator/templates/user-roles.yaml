{{- if .Values.rbac.aggregate -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "gmu.globalName" . }}:view
  labels: {{- include "gmu.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [gmu.io]
    resources: [gmuclusters, gmuclusters/scale, gmuclusters/status, gmubackups, gmubackups/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "gmu.globalName" . }}:edit
  labels: {{- include "gmu.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [gmu.io]
    resources: [gmuclusters, gmuclusters/scale, gmubackups]
    verbs: [create, update, patch, delete, deletecollection]
{{- end }}

apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: {{ include "gmu-cluster.name" . | quote }}
  {{- include "gmu-cluster.metadata" . | nindent 2 }}
spec: {{- .Values.spec | default dict | toYaml | nindent 2 }}

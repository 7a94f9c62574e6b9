# The operator's image. It is also the default for the nodes of new clusters.
image:
  repository: gmu
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# For the operator only. A GmuCluster names its own, since Secrets do not cross namespaces.
imagePullSecrets: []

# The namespaces to manage, each through a Role of its own. With none here or below, it manages all.
watchNamespaces: []
# One such namespace, which counts as the first of the list.
watchNamespace: ""

# One replica leads; the others stand by.
replicas: 1

crds:
  # Install and upgrade the CRD with the release. It stays when the release is uninstalled.
  # Turn this off in all releases but one.
  install: true

rbac:
  # Let the operator read Nodes, to learn the zones of pods that lack a zone label.
  readNodes: true
  # Extend the built-in view, edit and admin roles to GmuClusters.
  aggregate: true

logLevel: info

monitoring:
  # The PodMonitors and the alert rules are installed where the Prometheus operator's kinds exist.
  podMonitor: true
  alerts: true
  # Labels by which your Prometheus selects them, such as release: kube-prometheus-stack.
  labels: {}
  # A ConfigMap with the Grafana dashboards, and the labels by which Grafana's sidecar finds it.
  dashboard: true
  dashboardLabels:
    grafana_dashboard: "1"

tracing:
  # A collector's address for OTLP over HTTP. Each GmuCluster names its own.
  endpoint: ""

resources:
  requests:
    cpu: 10m
    memory: 32Mi
  limits:
    memory: 256Mi

podLabels: {}
podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault

nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

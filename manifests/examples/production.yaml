# Three copies of each key, reserved memory, and never two storage pods on one Kubernetes node.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: orders
spec:
  replicas: 6
  replicationFactor: 3
  # No write is acknowledged from one disk alone.
  minCopies: 2
  # The nodes get the operator's image, from the chart's registry. Set spec.image later to upgrade them.
  cache:
    maxSize: 1Gi
  storage:
    size: 50Gi
  resources:
    requests:
      cpu: "2"
      memory: 8Gi
    limits:
      memory: 8Gi
  affinity:
    podAntiAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        - topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gmu
              app.kubernetes.io/instance: orders
              app.kubernetes.io/component: storage

# Three nodes that keep two copies of each key. These values are the defaults.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: demo
spec:
  replicas: 3
  replicationFactor: 2
  protocol: GMU
  durability: Sync
  cache:
    strategy: Adaptive
    batchInterval: 50ms
    maxStaleness: 1s
    maxSize: 256Mi
  storage:
    size: 10Gi

# One node with one copy of each key. It keeps two copies once it is scaled up.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: single
spec:
  replicas: 1

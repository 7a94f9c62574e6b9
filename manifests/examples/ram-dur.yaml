# More data than any node's memory holds: three cores keep it on disk, and vnodes serve it from memory.
# Applications connect to the Service large-cache.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: large
spec:
  protocol: RamDur
  replicas: 3
  storage:
    size: 10Gi
  cacheTier:
    replicas: 3
    # The two oldest vnodes each own half of the keys. Any others only cache.
    owners: 2

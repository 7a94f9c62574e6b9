# One cluster for two teams, which grows and shrinks with their data.
# Each team gets only its Secret: shared-user-shop or shared-user-reports.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: shared
spec:
  replicas: 3
  autoscaling:
    maxReplicas: 12
  service:
    rebalanceConnections: true
  users:
    - {name: shop, role: read-write, databases: [1]}
    - {name: reports, role: read-only, databases: [1, 2]}

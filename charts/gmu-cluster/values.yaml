# The cluster's name. Empty means the release's.
name: ""

# For the GmuCluster and its GmuBackups.
labels: {}
annotations: {}

# The GmuCluster's spec, as `kubectl explain gmucluster.spec` describes it. Every field has a default.
spec: {}
#  autoscaling: {maxReplicas: 12}
#  users:
#    - {name: shop, databases: [1]}

# The spec of each GmuBackup, without its cluster. The entry `nightly` makes the resource CLUSTER-nightly.
backups: {}
#  nightly:
#    schedule: "0 3 * * *"
#    to:
#      s3: {url: s3://backups/shop, secretName: s3-keys}

# A new cluster, of any size, that starts from the newest backup of backup.yaml.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: restored
spec:
  replicas: 5
  restoreFrom:
    s3:
      url: s3://backups/demo
      region: eu-west-1
      secretName: backup-keys
    # With a continuous backup, the moment to go back to.
    # time: "2026-12-24T10:00:00Z"

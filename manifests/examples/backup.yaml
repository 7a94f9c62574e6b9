# A backup every night, of which the last 14 are kept. Without a schedule, one is taken now.
apiVersion: gmu.io/v1alpha1
kind: GmuBackup
metadata:
  name: nightly
spec:
  cluster: demo
  schedule: "0 3 * * *"
  keep: 14
  to:
    s3:
      url: s3://backups/demo
      region: eu-west-1
      # It has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
      secretName: backup-keys

# Scales the cluster of demo.yaml by CPU. It needs metrics-server.
# Create the GmuCluster without spec.replicas, or each apply will undo the autoscaler's choice. Taking the field out
# of a cluster that has it resets it to 3: docs/guides/autoscaling.md says how to hand it over.
# Do not add a metric for memory. Use spec.autoscaling, which works beside this.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: demo
spec:
  scaleTargetRef:
    apiVersion: gmu.io/v1alpha1
    kind: GmuCluster
    name: demo
  # At least the replication factor: a shrink below it is held.
  minReplicas: 3
  maxReplicas: 9
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: AverageValue
          averageValue: 700m
  # Every step moves data, which itself takes CPU, so steps are small and far apart.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 60
      policies:
        - {type: Pods, value: 3, periodSeconds: 300}
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 600}

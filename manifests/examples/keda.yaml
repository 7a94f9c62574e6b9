# Scales the cluster of demo.yaml by its transaction rate, to one node per 5,000 a second.
# It needs KEDA, and a Prometheus that scrapes the pods' http port and adds namespace and pod labels.
# Create the GmuCluster without spec.replicas, or each apply will undo the autoscaler's choice. Taking the field out
# of a cluster that has it resets it to 3: docs/guides/autoscaling.md says how to hand it over.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: demo
spec:
  scaleTargetRef:
    apiVersion: gmu.io/v1alpha1
    kind: GmuCluster
    name: demo
  # At least the replication factor: a shrink below it is held.
  minReplicaCount: 3
  maxReplicaCount: 9
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: sum(rate(gmu_transactions_total{namespace="default", pod=~"demo-[0-9]+"}[2m]))
        threshold: "5000"
  # Every step moves data, so steps are small and far apart.
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 60
          policies:
            - {type: Pods, value: 3, periodSeconds: 300}
        scaleDown:
          stabilizationWindowSeconds: 900
          policies:
            - {type: Pods, value: 1, periodSeconds: 600}

# A cluster with cache members behind the Service demo-cache, scaled by CPU. It needs metrics-server.
apiVersion: gmu.io/v1alpha1
kind: GmuCluster
metadata:
  name: demo
spec:
  # With no replicas here, the autoscaler owns the number.
  cacheTier: {}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: demo-cache
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: demo-cache
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: AverageValue
          averageValue: 500m

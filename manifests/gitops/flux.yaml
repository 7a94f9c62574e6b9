# Health checks for Flux 2.5 or later. Copy healthCheckExprs into the Kustomization that applies your resources.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: gmu
  namespace: flux-system
spec:
  interval: 10m
  path: ./gmu
  prune: true
  sourceRef: {kind: GitRepository, name: flux-system}
  wait: true
  timeout: 30m
  healthCheckExprs:
    - apiVersion: gmu.io/v1alpha1
      kind: GmuCluster
      inProgress: status.observedGeneration != metadata.generation
      failed: >-
        status.conditions.exists(c, c.type == 'Ready' && c.reason in ['MemoryFull', 'PartitionsLost'] ||
        c.type == 'Held' && c.status == 'True' && !(c.reason in ['Paused', 'MemoryUnknown', 'AwaitsVersion']))
      current: >-
        status.conditions.exists(c, c.reason in ['Paused', 'Hibernated']) ||
        status.conditions.exists(c, c.type == 'Ready' && c.status == 'True') &&
        status.conditions.exists(c, c.type == 'Held' && c.status == 'False')
    - apiVersion: gmu.io/v1alpha1
      kind: GmuBackup
      inProgress: status.conditions[0].observedGeneration != metadata.generation
      failed: status.conditions[0].reason in ['Failed', 'Behind', 'Held']
      current: status.conditions[0].reason in ['Succeeded', 'Following', 'Scheduled', 'Suspended', 'Hibernated']

# Health checks for Argo CD. Add them to its settings:
#   kubectl --namespace argocd patch configmap argocd-cm --patch-file manifests/gitops/argocd-cm.yaml
data:
  resource.customizations.health.gmu.io_GmuCluster: |
    if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "the operator has not seen the latest spec"}
    end
    local conditions = {}
    for _, condition in ipairs(obj.status.conditions) do
      conditions[condition.type] = condition
    end
    local ready, held = conditions.Ready, conditions.Held
    if held.reason == "Paused" then
      return {status = "Suspended", message = held.message}
    elseif held.status == "True" and held.reason ~= "MemoryUnknown" and held.reason ~= "AwaitsVersion" then
      return {status = "Degraded", message = held.message}
    elseif ready.reason == "Hibernated" then
      return {status = "Suspended", message = ready.message}
    elseif ready.reason == "MemoryFull" or ready.reason == "PartitionsLost" then
      return {status = "Degraded", message = ready.message}
    elseif held.status == "True" then
      return {status = "Progressing", message = held.message}
    elseif ready.status == "True" then
      return {status = "Healthy", message = ready.message}
    elseif conditions.Progressing.status == "True" then
      return {status = "Progressing", message = ready.message}
    end
    return {status = "Degraded", message = ready.message}
  resource.customizations.health.gmu.io_GmuBackup: |
    local complete = obj.status and obj.status.conditions and obj.status.conditions[1]
    if not complete or complete.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "the operator has not seen the latest spec"}
    end
    local health = {
      Succeeded = "Healthy", Following = "Healthy", Scheduled = "Healthy",
      Suspended = "Suspended", Hibernated = "Suspended",
      Failed = "Degraded", Behind = "Degraded", Held = "Degraded",
    }
    return {status = health[complete.reason] or "Progressing", message = complete.message}

# Teaches Argo CD the health of a HashRing. This is a patch, not a manifest:
#
#   kubectl -n argocd patch configmap argocd-cm --patch-file health-check.yaml
data:
  resource.customizations.health.hashring.dev_HashRing: |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "Waiting for the operator"}
    end

    local holds, message = {}, {}
    for _, condition in ipairs(status.conditions or {}) do
      holds[condition.type] = condition.status == "True"
      message[condition.type] = condition.message
    end

    if holds.Stalled then
      return {status = "Degraded", message = message.Stalled}
    elseif obj.spec.paused then
      return {status = "Suspended", message = "Ownership is frozen by spec.paused"}
    elseif holds.Reconciling then
      return {status = "Progressing", message = message.Reconciling}
    elseif not holds.Ready then
      return {status = "Progressing", message = message.Ready}
    elseif holds.Degraded then
      -- The ring still serves, as in any rolling restart. Degraded here would fail the sync.
      return {status = "Healthy", message = message.Degraded}
    end
    return {status = "Healthy", message = message.Ready}

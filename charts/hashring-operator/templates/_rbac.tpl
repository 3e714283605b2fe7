{{/*
A role and its binding to the operator: in .namespace, or cluster-wide without one.
Takes .root, .suffix, .namespace and .rules, the name of a template.
*/}}
{{- define "hashring.grant" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) -}}
{{- $name := print (include (ternary "hashring.clusterName" "hashring.name" (empty .namespace)) .root) .suffix }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels:
    {{- include "hashring.labels" .root | nindent 4 }}
rules:
  {{- include .rules .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels:
    {{- include "hashring.labels" .root | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "hashring.serviceAccount" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
{{- end -}}

{{- define "hashring.ringRules" -}}
- apiGroups: [hashring.dev]
  resources: [hashrings]
  verbs: [get, list, watch]
- apiGroups: [hashring.dev]
  resources: [hashrings/status]
  verbs: [update]
# The published rings, and what their members confirm. Setting an owner reference needs delete.
- apiGroups: [""]
  resources: [configmaps]
  verbs: [get, list, watch, create, update, delete]
# Their history.
- apiGroups: [apps]
  resources: [controllerrevisions]
  verbs: [get, list, watch, create, delete]
# Who the members are, and whether one left on purpose.
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [services, pods]
  verbs: [list, watch]
- apiGroups: [apps]
  resources: [statefulsets, deployments]
  verbs: [list, watch]
# Whether a member still has its data. Only their metadata is read.
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [list, watch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- if .Values.rbac.scaleStatefulSets }}
- apiGroups: [apps]
  resources: [statefulsets/scale]
  verbs: [get, update]
{{- end }}
{{- end -}}

{{- define "hashring.nodeRules" -}}
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
{{- end -}}

{{- define "hashring.leaseRules" -}}
# RBAC cannot limit create to a name.
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "hashring.name" . }}]
  verbs: [get, update]
{{- end -}}

{{- if and .Values.rbac.create .Values.rbac.aggregate }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "hashring.clusterName" . }}-view
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [hashring.dev]
    resources: [hashrings, hashrings/status, hashrings/scale]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "hashring.clusterName" . }}-edit
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [hashring.dev]
    resources: [hashrings]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [hashring.dev]
    resources: [hashrings/scale]
    verbs: [update, patch]
{{- end }}

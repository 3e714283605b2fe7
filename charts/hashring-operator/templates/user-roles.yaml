{{- if and .Values.rbac.create .Values.rbac.aggregate }}
{{- /* Users may bind these, so they keep the plain name unless a release elsewhere has it. */}}
{{- $name := include "hashring.name" . }}
{{- $taken := lookup "rbac.authorization.k8s.io/v1" "ClusterRole" "" (print $name "-view") }}
{{- if ne (dig "metadata" "annotations" "meta.helm.sh/release-namespace" .Release.Namespace $taken) .Release.Namespace }}
{{- $name = include "hashring.clusterName" . }}
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-view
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
  name: {{ $name }}-edit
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

{{- /* A template, because Helm never upgrades what is in a chart's crds folder. */ -}}
{{- if .Values.crds.enabled }}
{{- $crd := .Files.Get "files/hashrings.hashring.dev.yaml" | fromYaml }}
apiVersion: {{ $crd.apiVersion }}
kind: {{ $crd.kind }}
metadata:
  name: {{ $crd.metadata.name }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every ring and its ConfigMap.
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  {{- toYaml $crd.spec | nindent 2 }}
{{- end }}

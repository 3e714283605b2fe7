{{- if .Values.rbac.create }}
{{- range .Values.watchNamespaces }}
{{- include "hashring.grant" (dict "root" $ "suffix" "" "namespace" . "rules" "hashring.ringRules") }}
{{- else }}
{{- include "hashring.grant" (dict "root" $ "suffix" "" "rules" "hashring.ringRules") }}
{{- end }}
{{- if .Values.nodeLabels }}
{{- include "hashring.grant" (dict "root" $ "suffix" "-nodes" "rules" "hashring.nodeRules") }}
{{- end }}
{{- if .Values.leaderElection.enabled }}
{{- include "hashring.grant" (dict "root" $ "suffix" "-lease" "namespace" .Release.Namespace "rules" "hashring.leaseRules") }}
{{- end }}
{{- end }}

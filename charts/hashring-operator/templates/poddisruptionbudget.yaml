{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "hashring.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  # A replica that is not ready protects nothing, so it must not block a node drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "hashring.selectorLabels" . | nindent 6 }}
{{- end }}

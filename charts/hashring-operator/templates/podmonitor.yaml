{{- if .Values.metrics.sidecarPodMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "hashring.name" . }}-sidecars
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
    {{- with .Values.metrics.sidecarPodMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      hashring.dev/sidecar: "true"
  podMetricsEndpoints:
    - port: hashring-admin
      {{- with .Values.metrics.sidecarPodMonitor.interval }}
      interval: {{ . }}
      {{- end }}
{{- end }}

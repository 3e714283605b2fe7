apiVersion: v1
kind: Service
metadata:
  name: {{ include "hashring.name" . }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "hashring.selectorLabels" . | nindent 4 }}
  ports:
    - {name: admin, port: 7071, targetPort: admin}

apiVersion: v1
kind: Pod
metadata:
  name: {{ include "understudy.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "understudy.podSettings" . | nindent 2 }}
  containers:
    - name: check
      command: [kv-operator, check]
      {{- include "understudy.container" . | nindent 6 }}

{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "understudy.metadata" (list . $monitoring.podMonitor.labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- if .Values.watchNamespaces }}
    matchNames: {{ append .Values.watchNamespaces .Release.Namespace | uniq | toJson }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: understudy
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [operator, store]}
  podTargetLabels: [understudy.dev/cluster]
  podMetricsEndpoints:
    - {port: metrics, interval: {{ $monitoring.podMonitor.interval | quote }}}
    - {port: http, interval: {{ $monitoring.podMonitor.interval | quote }}}
    # Each cluster has its own authority, and a scrape sends no token.
    - port: https
      interval: {{ $monitoring.podMonitor.interval | quote }}
      scheme: https
      tlsConfig: {insecureSkipVerify: true}
{{- end }}
{{- if $monitoring.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "understudy.metadata" (list . $monitoring.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "understudy.metadata" (list . $monitoring.dashboard.labels) | nindent 2 }}
data:
  understudy.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}

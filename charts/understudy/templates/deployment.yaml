apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "understudy.metadata" (list . dict) | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "understudy.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "understudy.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- $scrape := dict "prometheus.io/scrape" "true" "prometheus.io/port" "8080" "prometheus.io/path" "/metrics" }}
      {{- with merge dict .Values.podAnnotations (ternary $scrape dict .Values.monitoring.scrapeAnnotations) }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "understudy.podSettings" . | nindent 6 }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                # Otherwise the old pods of an upgrade make every node look taken.
                matchLabelKeys: [pod-template-hash]
                labelSelector:
                  matchLabels:
                    {{- include "understudy.selector" . | nindent 20 }}
        {{- end }}
      containers:
        - name: kv-operator
          command: [kv-operator]
          {{- include "understudy.container" . | nindent 10 }}
            - name: UNDERSTUDY_IDENTITY
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: UNDERSTUDY_DEFAULT_IMAGE
              value: {{ include "understudy.image" . | quote }}
            - name: UNDERSTUDY_LISTEN
              value: 0.0.0.0:8080
            - name: UNDERSTUDY_DUAL_STACK
              value: "true"
            - name: UNDERSTUDY_LOG_LEVEL
              value: {{ .Values.logLevel }}
          ports:
            - {name: metrics, containerPort: 8080}
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5

{{- define "understudy.name" -}}
{{- ternary .Release.Name (printf "%s-understudy" .Release.Name) (contains "understudy" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{/* For objects that releases of one name in different namespaces would otherwise share. */}}
{{- define "understudy.globalName" -}}
{{ include "understudy.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "understudy.serviceAccount" -}}
{{ .Values.serviceAccount.name | default (include "understudy.name" .) }}
{{- end }}

{{- define "understudy.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Clusters' network policies admit the operator to ZooKeeper by the name and the component. */}}
{{- define "understudy.selector" -}}
app.kubernetes.io/name: understudy
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "understudy.labels" -}}
{{ include "understudy.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* Takes the root and the extra labels of an object in the release's namespace. */}}
{{- define "understudy.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "understudy.name" $root | quote }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- merge (include "understudy.labels" $root | fromYaml) (index . 1) | toYaml | nindent 2 }}
{{- end }}

{{/* What the operator's pod and the test's pod share. */}}
{{- define "understudy.podSettings" -}}
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $name, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- if $value }}
{{ dict $name $value | toYaml }}
{{- end }}
{{- end }}
serviceAccountName: {{ include "understudy.serviceAccount" . | quote }}
{{- end }}

{{- define "understudy.container" -}}
image: {{ include "understudy.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
resources:
  {{- toYaml .Values.resources | nindent 2 }}
env:
  - name: UNDERSTUDY_NAMESPACES
    value: {{ join "," .Values.watchNamespaces | quote }}
  - name: UNDERSTUDY_LEASE
    value: {{ include "understudy.name" . | quote }}
{{- end }}

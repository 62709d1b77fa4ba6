{{- define "understudy.clusterRules" -}}
- apiGroups: [understudy.dev]
  resources: [kvclusters]
  verbs: [list, watch]
- apiGroups: [understudy.dev]
  resources: [kvclusters/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [secrets, services]
  verbs: [get, list, watch, create, patch]
- apiGroups: [apps]
  resources: [statefulsets]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [batch]
  resources: [cronjobs, jobs]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [get, list, watch, create, patch, delete]
# Pods are deleted to update them, and created only as a dry run, to learn why one is refused.
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch, create, patch, delete]
# Only a claim that never had a volume is deleted.
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [list, watch, patch, delete]
- apiGroups: [""]
  resources: [events]
  verbs: [list]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{- define "understudy.nodeRules" -}}
- apiGroups: [""]
  resources: [nodes]
  verbs: [get, list]
{{- end }}

{{- define "understudy.leaseRules" -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "understudy.name" . | quote }}]
  verbs: [get, patch]
{{- end }}

{{- /* A role and its binding. Takes the root, a suffix for the name, the namespace or "", and the rules' template. */}}
{{- define "understudy.grant" }}
{{- $root := index . 0 }}
{{- $namespace := index . 2 }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
{{- $metadata := dict "name" (printf "%s-%s" (include "understudy.globalName" $root) (index . 1)) }}
{{- $_ := set $metadata "labels" (include "understudy.labels" $root | fromYaml) }}
{{- if $namespace }}{{ $_ := set $metadata "namespace" $namespace }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- include (index . 3) $root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $metadata.name | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ include "understudy.serviceAccount" $root | quote }}
    namespace: {{ $root.Release.Namespace | quote }}
{{- end }}

{{- if .Values.rbac.create }}
{{- include "understudy.grant" (list . "lease" .Release.Namespace "understudy.leaseRules") }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "understudy.grant" (list $ "clusters" . "understudy.clusterRules") }}
{{- end }}
{{- if or .Values.rbac.readNodes (not .Values.watchNamespaces) }}
{{- include "understudy.grant" (list . "nodes" "" "understudy.nodeRules") }}
{{- end }}
{{- end }}

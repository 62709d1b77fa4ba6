{{- /*
A template, because Helm never upgrades what is in a chart's crds/ folder. Deleting the CRD would delete every cluster,
so it is kept on uninstall. A second release leaves it to the one that owns it.
*/}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/kvclusters.yaml" | fromYaml }}
{{- $live := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" $crd.metadata.name }}
{{- $owner := dig "metadata" "annotations" dict $live }}
{{- $ownerName := printf "%s/%s" (get $owner "meta.helm.sh/release-namespace") (get $owner "meta.helm.sh/release-name") }}
{{- if or (not $live) (eq $ownerName (printf "%s/%s" .Release.Namespace .Release.Name)) }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
{{- end }}

{{- /*
A template, because Helm never upgrades what is in a chart's crds/ folder. Deleting the CRD would delete every cluster,
so it is kept on uninstall. A release leaves a CRD that it does not own alone, and refuses to run against an older one.
*/}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/kvclusters.yaml" | fromYaml }}
{{- $live := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" $crd.metadata.name }}
{{- $owner := dig "metadata" "annotations" dict $live }}
{{- $ownerName := printf "%s/%s" (get $owner "meta.helm.sh/release-namespace") (get $owner "meta.helm.sh/release-name") }}
{{- if or (not $live) (eq $ownerName (printf "%s/%s" .Release.Namespace .Release.Name)) }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- else }}
{{- $description := dig "schema" "openAPIV3Schema" "description" "" (first $live.spec.versions) }}
{{- $version := regexFind "[0-9]+\\.[0-9]+\\.[0-9]+" $description | default "0.0.0" }}
{{- if semverCompare (printf "<%s" .Chart.AppVersion) $version }}
{{- $remedy := ternary "Run `kubectl apply --server-side --force-conflicts -f crds/kvclusters.yaml`" (printf "Upgrade the release %s, which owns it," $ownerName) (eq $ownerName "/") }}
{{- fail (printf "The CRD %s is older than %s, and this release does not own it. %s first." $crd.metadata.name .Chart.AppVersion $remedy) }}
{{- end }}
{{- end }}
{{- end }}

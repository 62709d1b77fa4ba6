# The operator's image, and that of new clusters that name none. Running clusters keep theirs.
image:
  repository: understudy
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The replica that holds the Lease reconciles, and any of them can fail a member over. With one, nothing fails over
# while its machine is down. Two still fit on one node.
replicas: 2

# The namespaces whose clusters the operator runs, with no rights anywhere else. Empty means all.
watchNamespaces: []

logLevel: info

crds:
  # Whether this release installs and upgrades the CRD. It is kept on uninstall.
  install: true

rbac:
  create: true
  # Whether an operator with watchNamespaces may read nodes: to find a free one for a pod that a drain has crowded,
  # and before Kubernetes 1.35 to learn their zones.
  readNodes: false

serviceAccount:
  create: true
  name: "" # the release's full name
  annotations: {}

resources:
  requests: {cpu: 50m, memory: 32Mi}
  limits: {memory: 256Mi}

# No user is named: the image has one, and a platform may assign another.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {} # empty: replicas prefer different nodes
priorityClassName: ""

monitoring:
  # prometheus.io annotations on the operator's pods. Members have their own, from the KvCluster.
  scrapeAnnotations: true
  # These two need the Prometheus Operator. The labels are those that your Prometheus selects.
  podMonitor:
    enabled: false
    interval: 15s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

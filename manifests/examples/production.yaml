# Six members over TLS, with nightly backups. The Secret s3-credentials holds the AWS_* variables.
apiVersion: understudy.dev/v1alpha1
kind: KvCluster
metadata:
  name: orders
spec:
  replicas: 6
  standby:
    replicas: 2
  storage:
    size: 100Gi
  cacheSize: 1Gi
  resources:
    requests: {cpu: "2", memory: 2Gi}
    limits: {memory: 2Gi}
  tls:
    enabled: true
  backup:
    schedule: "0 3 * * *"
    destination: s3://backups/orders
    keep: 14
    secretName: s3-credentials

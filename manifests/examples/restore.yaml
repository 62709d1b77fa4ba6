# A new cluster from the newest backup of production.yaml.
apiVersion: understudy.dev/v1alpha1
kind: KvCluster
metadata:
  name: orders-copy
spec:
  storage:
    size: 200Gi
  restoreFrom:
    source: s3://backups/orders
    secretName: s3-credentials

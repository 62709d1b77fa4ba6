apiVersion: v1
kind: PersistentVolume
metadata:
  name: "@VOLUME@"
  labels: {understudy.dev/sandbox-pool: "@CLASS@"}
spec:
  storageClassName: "@CLASS@"
  capacity: {storage: 10Gi}
  accessModes: [ReadWriteOnce]
  local: {path: "@STATE@/volumes/@VOLUME@"}
  # The nodes share one filesystem, so a volume can follow its pod to any of them.
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: kubernetes.io/hostname, operator: Exists}

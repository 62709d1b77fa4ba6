# Three active members, a standby and a ZooKeeper ensemble. These values are the defaults.
apiVersion: understudy.dev/v1alpha1
kind: KvCluster
metadata:
  name: demo
spec:
  replicas: 3
  replicationFactor: 3
  consistency: quorum
  standby:
    replicas: 1
  failover:
    heartbeatTimeout: 4s
    rejoin: Standby
    rebalance: true
  storage:
    size: 1Gi
  zookeeper:
    replicas: 3

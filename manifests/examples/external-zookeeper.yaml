# Several clusters can share one ensemble. Each keeps its znodes closed to the others.
apiVersion: understudy.dev/v1alpha1
kind: KvCluster
metadata:
  name: sessions
spec:
  zookeeper:
    external: zk-0.zk.infra.svc:2181,zk-1.zk.infra.svc:2181,zk-2.zk.infra.svc:2181

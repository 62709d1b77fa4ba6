apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://@FOLDER@/containerd.sock
volumePluginDir: /var/lib/kubelet/volume-plugins

# The nodes share one network namespace.
address: "@ADDRESS@"
healthzPort: 0
makeIPTablesUtilChains: false

authentication:
  x509: {clientCAFile: "@STATE@/pki/ca.crt"}
clusterDomain: cluster.local
clusterDNS: ["@CONTROL_IP@"]
resolvConf: ""

cgroupDriver: cgroupfs
cgroupRoot: "@CGROUP@"
failCgroupV1: false
failSwapOn: false

# A collected image could not be pulled again, and the disk is mostly full of other things.
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}

# Tests should wait for the product, not for rate limits and back-off.
kubeAPIQPS: 500
kubeAPIBurst: 1000
syncFrequency: 15s
crashLoopBackOff: {maxContainerRestartPeriod: 5s}
featureGates: {KubeletCrashLoopBackOffMax: true}

# shellcheck shell=bash
# The daemons that the nodes share.

readonly CONTROL_PLANE=(etcd kube-apiserver kube-controller-manager kube-scheduler kube-proxy coredns)

start_control_plane() {
  # The data is thrown away with the cluster, so syncing it would only slow the disk under test.
  spawn etcd etcd --data-dir "$STATE/etcd" --unsafe-no-fsync --logger zap --log-level warn \
    --listen-client-urls http://127.0.0.1:12379 --advertise-client-urls http://127.0.0.1:12379 \
    --listen-peer-urls http://127.0.0.1:12380
  start_api_server
  await kube-apiserver kube get --raw /readyz

  # The default of 20 requests a second makes deleting a namespace take many seconds.
  local client=(--kube-api-qps 500 --kube-api-burst 1000 --kubeconfig "$STATE/kubeconfig")
  spawn kube-controller-manager kube-controller-manager "${client[@]}" --leader-elect=false --secure-port 0 \
    --root-ca-file "$PKI/ca.crt" --service-account-private-key-file "$PKI/service-accounts.key" \
    --flex-volume-plugin-dir "$STATE/volume-plugins"
  spawn kube-scheduler kube-scheduler "${client[@]}" --leader-elect=false --secure-port 0
  spawn kube-proxy kube-proxy "${client[@]}" --hostname-override node-1 --proxy-mode iptables \
    --cluster-cidr "$POD_RANGE" --bind-address "$(bridge_address 1)" --conntrack-max-per-core 0
  render Corefile >"$STATE/Corefile"
  spawn coredns coredns -conf "$STATE/Corefile"
}

# OwnerReferencesPermissionEnforcement is on in some distributions, and catches missing permissions.
start_api_server() {
  spawn kube-apiserver kube-apiserver --etcd-servers http://127.0.0.1:12379 \
    --bind-address "$CONTROL_IP" --advertise-address "$CONTROL_IP" --service-cluster-ip-range "$SERVICE_RANGE" \
    --tls-cert-file "$PKI/apiserver.crt" --tls-private-key-file "$PKI/apiserver.key" \
    --client-ca-file "$PKI/ca.crt" --authorization-mode RBAC \
    --enable-admission-plugins OwnerReferencesPermissionEnforcement \
    --service-account-issuer https://kubernetes.default.svc.cluster.local \
    --service-account-key-file "$PKI/service-accounts.pub" \
    --service-account-signing-key-file "$PKI/service-accounts.key" \
    --kubelet-preferred-address-types InternalIP \
    --kubelet-client-certificate "$PKI/admin.crt" --kubelet-client-key "$PKI/admin.key"
}

# Waits for the first things that a pod needs: its service account, and the route to the API server.
await_control_plane() {
  local daemon
  await kube-controller-manager kube get serviceaccount/default configmap/kube-root-ca.crt
  await kube-proxy inside timeout 1 bash -c ": </dev/tcp/$API_SERVICE_IP/443"
  await coredns inside timeout 1 bash -c ": </dev/tcp/$CONTROL_IP/53"
  for daemon in "${CONTROL_PLANE[@]}"; do
    await "$daemon" true
  done
}

control_plane_is_running() {
  local daemon
  for daemon in "${CONTROL_PLANE[@]}"; do
    is_running "$daemon" || return
  done
}

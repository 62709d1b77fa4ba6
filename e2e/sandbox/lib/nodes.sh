# shellcheck shell=bash
# A node is a bridge, a cgroup and a mount namespace with its own containerd and kubelet.

readonly ZONES=(zone-a zone-b zone-c)

node_names() { ls "$STATE/nodes"; }

node_is_running() { is_running "$1/daemons"; }

node_ctr() { "$STATE/sbin/ctr" --address "$STATE/nodes/$1/containerd.sock" --namespace k8s.io "${@:2}"; }

require_node() {
  require_cluster
  [[ $1 == node-[1-9] && -d $STATE/nodes/$1 ]] || die "there is no node '$1'; the nodes are $(node_names | xargs)"
}

create_node() {
  local index=$1 node=node-$1 folder=$STATE/nodes/node-$1
  local values=("NODE=$node" "FOLDER=$folder" "CGROUP=/$NAME/$node" "ADDRESS=$(bridge_address "$index")"
    "SUBNET=$(bridge_subnet "$index")")
  mkdir -p "$folder/cni"
  render containerd.toml "${values[@]}" >"$folder/containerd.toml"
  render kubelet.yaml "${values[@]}" >"$folder/kubelet.yaml"
  render cni.json "${values[@]}" >"$folder/cni/bridge.conflist"
  add_bridge "$node" "$index"
}

# start_nodes NAME...: boots those that are stopped, side by side, and waits until they are ready.
start_nodes() {
  local node boot boots=()
  for node; do
    node_is_running "$node" && continue
    start_node "$node" &
    boots+=($!)
  done
  for boot in "${boots[@]}"; do
    wait "$boot"
  done
}

start_node() {
  local node=$1 index=${1#node-} folder=$STATE/nodes/$1 booted archive
  booted=$(date --utc +%FT%TZ)
  # Pods outlive daemons that were killed from outside, and the new containerd would not know them.
  destroy_group "$node"
  make_pod_cgroup "$node"
  weigh_as_machine "$node"
  spawn "$node/daemons" "$HERE/boot-node" "$STATE" "$folder" \
    --kubeconfig "$STATE/kubeconfig" --hostname-override "$node" --node-ip "$(bridge_address "$index")" \
    --node-labels "topology.kubernetes.io/zone=${ZONES[(index - 1) % ${#ZONES[@]}]}"
  await "$node/daemons" node_ctr "$node" version
  for archive in "$STATE"/images/*.tar; do
    load_image "$node" "$archive"
  done
  await "$node/daemons" node_is_ready "$node" "$booted"
}

# node_is_ready NAME SINCE. After a short outage, the Ready condition may be the previous kubelet's.
node_is_ready() {
  kube get node "$1" --output json | jq --exit-status --arg since "$2" '
    any(.status.conditions[]; .type == "Ready" and .status == "True" and .lastHeartbeatTime >= $since)
    and all(.spec.taints[]?; .key | test("/(not-ready|unreachable)$") | not)'
}

# The daemons die first, so that none reports or restarts the containers that follow. Until the pods are unplugged they
# are only stopped: a containerd that outlives a shim by a moment kills that shim's containers, whose peers would hear it.
stop_node() {
  members "$1/daemons" | xargs --no-run-if-empty kill -STOP || true # One may have ended by itself.
  unplug_bridge "$1"
  kill_all members "$1/daemons"
  destroy_group "$1"
}

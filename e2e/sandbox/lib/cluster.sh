# shellcheck shell=bash
# The cluster's life: up, exec and down.

cluster_is_running() { [[ -f $STATE/ready && -e $NETNS ]] && control_plane_is_running; }

require_cluster() { cluster_is_running || die "the sandbox is not running; start it with: $SELF up"; }

cluster_up() {
  [[ ${SANDBOX_NODES:-$DEFAULT_NODES} == [1-9] ]] || die "SANDBOX_NODES must be 1 to 9, not '$SANDBOX_NODES'"
  [[ ${SANDBOX_IP_FAMILY:-$FAMILY} == [46] ]] || die "SANDBOX_IP_FAMILY must be 4 or 6, not '$SANDBOX_IP_FAMILY'"
  [[ ${SANDBOX_IP_FAMILY:-$FAMILY} == "$FAMILY" ]] || die "the sandbox that is there has IPv$FAMILY; take it down first"
  if cluster_is_running; then
    refresh_cluster
  else
    cluster_down
    create_cluster "${SANDBOX_NODES:-$DEFAULT_NODES}"
  fi
  say "The sandbox is up ($SECONDS s). Try: $SELF exec kubectl get nodes"
}

create_cluster() {
  local count=$1 go debian zookeeper index volumes nodes
  install_packages
  install -d -m 700 "$STATE"
  mkdir "$STATE"/{images,logs}
  echo "$FAMILY" >"$STATE/family"
  build_product_image
  go=$(go_tools)
  debian=$(debian_files)
  zookeeper=$(zookeeper_image)
  install_programs "$go" "$debian"
  link_into "$STATE/images" "$zookeeper"
  build_pause_image "$debian"

  say "Starting the control plane"
  create_network
  create_credentials
  start_control_plane

  say "Starting the nodes"
  mount_small_volumes
  create_volumes &
  volumes=$!
  for ((index = 1; index <= count; index++)); do
    create_node "$index"
  done
  mapfile -t nodes < <(node_names)
  start_nodes "${nodes[@]}"
  wait "$volumes"
  await_control_plane
  touch "$STATE/ready"
}

refresh_cluster() {
  local nodes
  mapfile -t nodes < <(node_names)
  ((${SANDBOX_NODES:-${#nodes[@]}} == ${#nodes[@]})) ||
    die "the running sandbox has ${#nodes[@]} nodes, not $SANDBOX_NODES; take it down first"
  build_product_image
  reload_product_image
  start_nodes "${nodes[@]}"
  recycle_volumes
}

# Relies on nothing in the state folder, so it also clears up after a crash or a failed start.
cluster_down() {
  ! is_inside || die "this would kill its own caller; run it outside 'sandbox exec'"
  destroy_group ""
  destroy_network
  unmount_small_volumes
  rm -rf --one-file-system "$STATE"
}

# A proxy cannot be reached from inside, and Helm's variables could point it at another cluster.
cluster_exec() {
  unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY "${!HELM_KUBE@}"
  export UNDERSTUDY_SANDBOX=$SELF PATH=$STATE/bin:$PATH
  export KUBECONFIG=$STATE/kubeconfig KUBECACHEDIR=$STATE/.kube/cache
  exec nsenter --net="$NETNS" -- "$@"
}

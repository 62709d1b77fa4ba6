# shellcheck shell=bash
# One network namespace with no route out, holding a bridge for the control plane and one for each node.

inside() { nsenter --net="$NETNS" "$@"; }

is_inside() { [[ /proc/self/ns/net -ef $NETNS ]]; }

create_network() {
  [[ -d /proc/sys/net/bridge ]] || modprobe br_netfilter ||
    die "the kernel lacks br_netfilter, which Services need"
  [[ -e /proc/sys/net/netfilter/nf_conntrack_max ]] || modprobe nf_conntrack ||
    die "the kernel lacks nf_conntrack, which Services need"
  ip netns add "$NAME"
  inside ip link set lo up
  inside tee /proc/sys/net/{ipv4/ip_forward,bridge/bridge-nf-call-iptables} <<<1 >/dev/null
  if [[ $FAMILY == 6 ]]; then
    inside tee /proc/sys/net/{ipv6/conf/all/forwarding,bridge/bridge-nf-call-ip6tables} <<<1 >/dev/null
    # Checking an address for duplicates would keep it from use while its bridge has no pod.
    inside tee /proc/sys/net/ipv6/conf/{all,default}/accept_dad <<<0 >/dev/null
  fi
  # A connection attempt to a dead pod keeps its source port bound to that pod for this long, 120 s by default. A load
  # that comes round to the port again would fail there, long after the fault and during an unrelated one.
  inside tee /proc/sys/net/netfilter/nf_conntrack_tcp_timeout_syn_sent <<<15 >/dev/null
  add_bridge control 0
  # Service addresses are rewritten before they leave, but connect() first needs some route to them.
  inside ip route add "$SERVICE_RANGE" dev control
}

# add_bridge NAME INDEX. Left to itself, a bridge changes its MAC address as pods come and go.
add_bridge() {
  local subnet
  subnet=$(bridge_subnet "$2")
  inside ip link add "$1" address "02:00:00:00:00:0$2" type bridge
  inside ip address add "$(bridge_address "$2")/${subnet#*/}" dev "$1"
  inside ip link set "$1" up
}

# Detaches a bridge's pods, so that their peers hear silence, not the resets of dying processes.
unplug_bridge() {
  inside ip -json link show master "$1" | jq -r '.[].ifname // empty | "link set \(.) nomaster"' |
    inside ip -force -batch - || true # A pod that was already going takes its link with it.
}

destroy_network() {
  [[ -e $NETNS ]] || return 0
  # What `sandbox exec` left running would keep the namespace alive.
  kill_all ip netns pids "$NAME"
  ip netns delete "$NAME"
}

# shellcheck shell=bash
# Starting and killing the cluster's processes.
#
# Each daemon runs in a cgroup under the sandbox's own, as the pods do. Unlike a pid file, a cgroup
# covers descendants, and cannot name a stranger after its process has died.

if [[ -f /sys/fs/cgroup/cgroup.controllers ]]; then
  readonly HIERARCHIES=(/sys/fs/cgroup) TRACKED=/sys/fs/cgroup/$NAME
  readonly SCHEDULED=$TRACKED NODE_WEIGHT=(cpu.weight 400)
else
  readonly HIERARCHIES=(/sys/fs/cgroup/*) TRACKED=/sys/fs/cgroup/pids/$NAME
  readonly SCHEDULED=/sys/fs/cgroup/cpu/$NAME NODE_WEIGHT=(cpu.shares 4096)
fi

# make_pod_cgroup GROUP: the kubelet wants its root to exist with every controller.
make_pod_cgroup() {
  local hierarchy parent
  for hierarchy in "${HIERARCHIES[@]}"; do
    mkdir -p "$hierarchy/$NAME/$1"
  done
  [[ -f /sys/fs/cgroup/cgroup.controllers ]] || return 0
  for parent in /sys/fs/cgroup "$TRACKED"; do
    sed -E 's/[^ ]+/+&/g' "$parent/cgroup.controllers" >"$parent/cgroup.subtree_control"
  done
}

# weigh_as_machine GROUP: under contention it gets four times the CPU of a daemon of the control plane, and the sandbox
# four times that of a test. Those would have machines of their own, and must not starve the pods during a failover.
weigh_as_machine() { tee "$SCHEDULED"/{.,"$1"}/"${NODE_WEIGHT[0]}" <<<"${NODE_WEIGHT[1]}" >/dev/null; }

# spawn GROUP COMMAND...: starts a daemon on the cluster's network, detached from the caller.
spawn() {
  local group=$1
  shift
  mkdir -p {"$TRACKED","$SCHEDULED"}/"$group"
  (
    echo "$BASHPID" >"$TRACKED/$group/cgroup.procs"
    # Outside it, each daemon would weigh at least as much as all pods together.
    echo "$BASHPID" >"$SCHEDULED/$group/cgroup.procs"
    cd /
    exec env -i PATH="$STATE/sbin:$SYSTEM_PATH" setsid --fork nsenter --net="$NETNS" "$@"
  ) </dev/null >>"$(log_of "$group")" 2>&1 9>&-
}

log_of() { echo "$STATE/logs/${1%%/*}.log"; }

# await GROUP COMMAND...: waits for a daemon to pass a check, and shows its log if it dies or never does.
await() {
  local group=$1
  shift
  wait_for "$START_TIMEOUT_SECONDS" dead_or "$group" "$@" && is_running "$group" && return
  tail -n 20 "$(log_of "$group")" >&2
  die "${group%%/*} did not start; its log is $(log_of "$group")"
}

dead_or() { ! is_running "$1" || "${@:2}"; }

# members GROUP: the processes in a cgroup and below it. Cgroups may vanish during the walk.
members() {
  find "$TRACKED/$1" -name cgroup.procs -exec cat {} + 2>/dev/null || true
}

is_running() { [[ -n $(members "$1") ]]; }

# kill_all LISTER...: kills the processes that a command lists until it lists none, as they may be forking.
kill_all() {
  wait_for 60 kill_listed "$@" || die "these processes survived SIGKILL: $("$@" | xargs)"
}

kill_listed() {
  local pids
  mapfile -t pids < <("$@")
  ((${#pids[@]})) || return 0
  kill -KILL "${pids[@]}"
  return 1
}

# destroy_group GROUP: kills a cgroup's processes and removes it. "" is the whole sandbox.
destroy_group() {
  kill_all members "$1"
  wait_for 60 remove_cgroups "$1" || die "the cgroup $TRACKED/$1 is still in use"
}

remove_cgroups() {
  local hierarchy
  for hierarchy in "${HIERARCHIES[@]}"; do
    [[ ! -d $hierarchy/$NAME/$1 ]] || find "$hierarchy/$NAME/$1" -depth -type d -delete || return
  done
}

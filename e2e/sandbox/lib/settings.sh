# shellcheck shell=bash disable=SC2034 # The other files use these.
# Names and addresses. None depends on the checkout, so any clone can stop what another started.

readonly NAME=understudy-sandbox
readonly STATE=/var/lib/$NAME
readonly NETNS=/run/netns/$NAME
readonly DEFAULT_NODES=3
readonly PROGRAMS=(kv-node kv-operator kvctl)

# The control plane and DNS are at 10.244.0.1. Node N is at 10.244.N.1, and its pods share that /24.
readonly POD_PREFIX=10.244
readonly CONTROL_IP=$POD_PREFIX.0.1
readonly SERVICE_RANGE=10.96.0.0/16
readonly API_SERVICE_IP=10.96.0.1

readonly SYSTEM_PATH=/usr/sbin:/usr/bin:/sbin:/bin
# Generous, since tests and compilers may be competing for two cores.
readonly START_TIMEOUT_SECONDS=180

# render TEMPLATE KEY=VALUE...: prints a file from config/ with each @KEY@ filled in.
render() {
  local text pair
  text=$(<"$HERE/config/$1")
  for pair in "STATE=$STATE" "CONTROL_IP=$CONTROL_IP" "${@:2}"; do
    text=${text//"@${pair%%=*}@"/"${pair#*=}"}
  done
  printf '%s\n' "$text"
}

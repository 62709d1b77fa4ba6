# shellcheck shell=bash disable=SC2034 # The other files use these.
# Names and addresses. None depends on the checkout, so any clone can stop what another started.

readonly NAME=understudy-sandbox
readonly STATE=/var/lib/$NAME
readonly NETNS=/run/netns/$NAME
readonly DEFAULT_NODES=3
readonly PROGRAMS=(kv-node kv-operator kvctl)

# A cluster that is running keeps its family.
FAMILY=$(cat "$STATE/family" 2>/dev/null || echo "${SANDBOX_IP_FAMILY:-4}")
readonly FAMILY

# bridge_address INDEX. The control plane and DNS are on bridge 0. Node N is on bridge N, whose subnet its pods share.
if [[ $FAMILY == 6 ]]; then
  readonly POD_RANGE=fd00:244::/40 SERVICE_RANGE=fd00:96::/112 API_SERVICE_IP=fd00:96::1 CONTROL_HOST='[fd00:244::1]'
  bridge_address() { if (($1)); then echo "fd00:244:$1::1"; else echo fd00:244::1; fi; }
  bridge_subnet() { echo "fd00:244:$1::/64"; }
else
  readonly POD_RANGE=10.244.0.0/16 SERVICE_RANGE=10.96.0.0/16 API_SERVICE_IP=10.96.0.1 CONTROL_HOST=10.244.0.1
  bridge_address() { echo "10.244.$1.1"; }
  bridge_subnet() { echo "10.244.$1.0/24"; }
fi
CONTROL_IP=$(bridge_address 0)
readonly CONTROL_IP

readonly SYSTEM_PATH=/usr/sbin:/usr/bin:/sbin:/bin
# Generous, since tests and compilers may be competing for two cores.
readonly START_TIMEOUT_SECONDS=180

# render TEMPLATE KEY=VALUE...: prints a file from config/ with each @KEY@ filled in.
render() {
  local text pair
  text=$(<"$HERE/config/$1")
  for pair in "STATE=$STATE" "CONTROL_IP=$CONTROL_IP" "CONTROL_HOST=$CONTROL_HOST" "${@:2}"; do
    text=${text//"@${pair%%=*}@"/"${pair#*=}"}
  done
  printf '%s\n' "$text"
}

#!/usr/bin/env bash
# Kills a node of the `make local` cluster, and starts it again after a while (10s unless given):
#
#   e2e/kill_node.sh [--compose] NODE [DURATION]
#
# With --compose, it acts on the cluster of e2e/compose/compose.yaml.
set -euo pipefail
[[ ${1:-} != --compose ]] || exec "$(dirname "$0")/compose/inject" kill "${@:2}"
exec "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}/debug/understudy-lab" inject kill "$@"

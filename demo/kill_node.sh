#!/usr/bin/env bash
# Kills a node of the `make local` cluster, and starts it again after a while (10s unless given):
#
#   demo/kill_node.sh [--compose] NODE [DURATION]
#
# With --compose, it acts on the cluster of demo/compose/compose.yaml.
set -euo pipefail
here=$(dirname "$0")
[[ ${1:-} != --compose ]] || exec "$here/compose/inject" kill "${@:2}"
exec "${CARGO_TARGET_DIR:-$here/../target}/debug/understudy-lab" inject kill "$@"

#!/usr/bin/env bash
# Cuts a node of the `make local` cluster off from the other nodes for a while (10s unless given). Clients and
# ZooKeeper still reach it. Linux only.
#
#   demo/simulate_partition.sh [--compose] NODE [DURATION]
#
# With --compose, it acts on the cluster of demo/compose/compose.yaml.
set -euo pipefail
here=$(dirname "$0")
[[ ${1:-} != --compose ]] || exec "$here/compose/inject" partition "${@:2}"
exec "${CARGO_TARGET_DIR:-$here/../target}/debug/understudy-lab" inject partition "$@"

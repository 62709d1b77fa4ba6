#!/usr/bin/env bash
# Cuts a node of the `make local` cluster off from the other nodes for a while (10s unless given). Clients and
# ZooKeeper still reach it. Linux only.
#
#   e2e/simulate_partition.sh [--compose] NODE [DURATION]
#
# With --compose, it acts on the cluster of e2e/compose/compose.yaml.
set -euo pipefail
[[ ${1:-} != --compose ]] || exec "$(dirname "$0")/compose/inject" partition "${@:2}"
exec "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}/debug/understudy-lab" inject partition "$@"

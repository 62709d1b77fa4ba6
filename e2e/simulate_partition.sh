#!/usr/bin/env bash
# Cuts a node of the `make local` cluster off from the other nodes for a while (10s unless given). Clients and
# ZooKeeper still reach it. Linux only.
#
#   e2e/simulate_partition.sh NODE [DURATION]
set -euo pipefail
exec "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}/debug/understudy-lab" inject partition "$@"

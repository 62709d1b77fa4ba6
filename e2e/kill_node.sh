#!/usr/bin/env bash
# Kills a node of the `make local` cluster, and starts it again after a while (10s unless given):
#
#   e2e/kill_node.sh NODE [DURATION]
set -euo pipefail
exec "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}/debug/understudy-lab" inject kill "$@"

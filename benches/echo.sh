#!/usr/bin/env bash
# Waited echo messages a second on one synced node, or with NODES=3 on a cluster.
# Needs wrk, curl and jq. Further arguments go to `onelane serve`.
set -euo pipefail
source benches/common.sh

if [[ ${NODES:-1} == 3 ]]; then start_cluster "$@"; else start_node 0 "$@"; fi
load 10

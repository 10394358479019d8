#!/usr/bin/env bash
# How long after a SIGKILL of their owner 1,000 failover sessions have all run another message.
# The owner is also the directory's leader, which is the slower case. Needs curl and jq.
set -euo pipefail
source benches/common.sh

start_cluster --on-owner-loss failover
send() { curl -s --parallel --parallel-max 32 -w '\n' "$1/sessions/s[1-1000]/messages?wait=30s" "${@:2}" 2>/dev/null; }
send "$(url_of 0)" -d one >/dev/null

owner=$(jobs -p | head -1)
disown "$owner"
kill -KILL "$owner"
killed=$EPOCHREALTIME
answered() { curl -sf -m 0.1 -o /dev/null -H 'Idempotency-Key: k' "$(url_of 1)/sessions/s1/messages" -d two; }
until answered; do sleep 0.01; done
first=$(seconds_since "$killed")
count=$(send "$(url_of 1)" -H 'Idempotency-Key: k' -d two | jq -s 'map(select(.seq == 2 and .status == "completed")) | length')
echo "the first session answered after $first; $count had run a message after $(seconds_since "$killed")"
((count == 1000))

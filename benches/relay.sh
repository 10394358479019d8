#!/usr/bin/env bash
# How long a relay takes to deliver 10,000 envelopes over 100 sessions, from the node's start.
# Needs curl and jq.
set -euo pipefail
source benches/common.sh

relay=127.0.0.1:17580
"$onelane" relay --upstream "$(url_of 0)" --listen $relay --data "$scratch/outbox" --log error &
await "http://$relay/relay/status"
pending() { curl -sf "http://$relay/relay/status" | jq .pending; }

began=$EPOCHREALTIME
curl -sf --parallel --parallel-max 32 -d "$(printf 'x%.0s' {1..256})" \
    "http://$relay/sessions/s[1-100]/messages?n=[1-100]" >/dev/null 2>&1
echo "queued $(pending) in $(seconds_since "$began")"

began=$EPOCHREALTIME
start_node 0
until (($(pending) == 0)); do sleep 0.1; done
took=$(seconds_since "$began")
count=$(curl -sf "$(url_of 0)/sessions/s[1-100]/messages?limit=1000" | jq -s 'map(.items | length) | add')
echo "delivered $count in $took"
((count == 10000))

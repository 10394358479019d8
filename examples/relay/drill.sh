#!/usr/bin/env bash
# An outage from start to end, on throwaway data. Needs curl and jq.
#
#     examples/relay/drill.sh [PATH OF THE BINARY]
set -euo pipefail

onelane=${1:-target/release/onelane}
node=127.0.0.1:17600
relay=127.0.0.1:17680
session=sessions/drill
unset "${!ONELANE_@}"
scratch=$(mktemp -d)
node_pid='' relay_pid=''
trap 'kill $node_pid $relay_pid 2>/dev/null; wait; rm -r "$scratch"' EXIT

say() { printf '\n== %s\n' "$1"; }
call() { curl -sS --fail-with-body --noproxy '*' "$@"; }
await() { call --retry 30 --retry-connrefused --retry-delay 1 -o /dev/null "$1" 2>/dev/null; }
expect() {
    [[ $2 == "$3" ]] || { echo "FAILED: $1 should be $3, and is $2" >&2; exit 1; }
    echo "$1: $2"
}
start_node() {
    "$onelane" serve --name drill --data "$scratch/node" --http $node --peer 127.0.0.1:0 --log warn &
    node_pid=$!
    await "http://$node/health"
}
start_relay() {
    "$onelane" relay --upstream "http://$node" --listen $relay --data "$scratch/outbox" &
    relay_pid=$!
    await "http://$relay/relay/status"
}

say "Online, the relay passes everything through"
start_node
start_relay
call "http://$relay/$session/messages?wait=30s" -d zero | jq -c '{seq, status}'
tag=$(call -o /dev/null -w '%header{etag}' "http://$relay/$session/metadata")

say "Someone else changes the metadata, and the cluster stops"
call -X PUT "http://$node/$session/metadata" -d '{"topic": "theirs"}'
echo
kill $node_pid
wait $node_pid

say "Offline, writes get receipts"
for text in one two three; do
    call "http://$relay/$session/messages" -d $text
done
call -X PUT -H "If-Match: $tag" "http://$relay/$session/metadata" -d '{"topic": "mine"}'

say "The relay is killed, and started again"
kill -KILL $relay_pid
wait $relay_pid 2>/dev/null || true
start_relay
expect "pending" "$(call "http://$relay/relay/status" | jq .pending)" 4

say "The cluster comes back"
start_node
for _ in {1..300}; do
    [[ $(call "http://$relay/relay/status" | jq .pending) == 0 ]] && break
    sleep 0.1
done
"$onelane" outbox list --relay $relay
expect "messages" "$(call "http://$node/$session/messages" | jq -r '[.items[].body] | join(" ")')" "zero one two three"
expect "conflicts" "$(call "http://$relay/relay/status" | jq .conflicts)" 1
expect "topic" "$(call "http://$node/$session/metadata" | jq -r .topic)" theirs

say "Passed: each message arrived once, in order, and the stale write is a conflict"

#!/usr/bin/env bash
# Waited echo messages a second on one synced node: 64 connections, 1,000 sessions, 256 bytes.
# Needs wrk, curl and jq. Further arguments go to `onelane serve`.
set -euo pipefail

onelane=${BINARY:-target/release/onelane}
url=http://127.0.0.1:17500
scratch=$(mktemp -d -p target)
"$onelane" serve --name bench --data "$scratch/data" --http "${url#http://}" --peer 127.0.0.1:0 \
    --log warn "$@" &
node=$!
trap 'kill $node; wait $node; rm -r "$scratch"' EXIT
curl -sf --retry 10 --retry-connrefused -o /dev/null "$url/health"

curl -sf -X POST "$url/sessions?n=[1-1000]" | jq -r .id >"$scratch/ids"
cat >"$scratch/load.lua" <<LUA
local requests, turn = {}, 0
function init()
  for id in io.lines("$scratch/ids") do
    local path = "/sessions/" .. id .. "/messages?wait=30s"
    requests[#requests + 1] = wrk.format("POST", path, nil, string.rep("x", 256))
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
LUA
wrk --threads 1 --connections 64 --duration 10s --latency --script "$scratch/load.lua" "$url"

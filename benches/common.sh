# shellcheck shell=bash
# What the benchmarks share: a scratch directory on the checkout's disk, and processes on loopback.

onelane=${BINARY:-target/release/onelane}
scratch=$(mktemp -d -p target)
trap 'jobs -p | xargs -r kill 2>/dev/null; wait; rm -r "$scratch"' EXIT

url_of() { echo "http://127.0.0.1:$((17500 + 2 * $1))"; }
await() { until curl -sf -o /dev/null "$1"; do sleep 0.01; done; }
seconds_since() { echo "$EPOCHREALTIME $1" | awk '{ printf "%.2f s", $1 - $2 }'; }

# Starts node number $1, which joins node 0. Further arguments go to `onelane serve`.
start_node() {
    local url seeds=()
    url=$(url_of "$1")
    (($1 == 0)) || seeds=(--seed 127.0.0.1:17501)
    "$onelane" serve --name "n$1" --data "$scratch/n$1" --http "${url#http://}" \
        --peer "127.0.0.1:$((17501 + 2 * $1))" --log error "${seeds[@]}" "${@:2}" &
    await "$url/health"
}

# Starts three nodes, and waits until each has its followers.
start_cluster() {
    for number in 0 1 2; do start_node "$number" "$@"; done
    until curl -sf "$(url_of 0)/cluster/nodes" |
        jq -e '[.nodes[] | select((.followers | length) == 2 and .directory != "learner")] | length == 3' >/dev/null; do
        sleep 0.1
    done
}

#!/bin/sh
# Stands in for a model: it repeats the message's first 100 words, one at a time.
set -euf

printf 'That was message %s. You said:' "$ONELANE_SEQ"
message=$(cat)
count=0
for word in $message; do
    [ $((count += 1)) -le 100 ] || break
    sleep 0.08
    printf ' %s' "$word"
done

#!/bin/sh
# One decision and its reward. With an event id of your own, there is no id to store.
set -eu
url=${BANDIT_URL:-http://127.0.0.1:7700}
post() { curl -sS --fail-with-body -H 'Content-Type: application/json' -d "$2" "$url/v1/$1"; echo; }

post choose '{"event_id": "order-17", "context": {"device": "mobile", "temp": {"mean": 2, "sd": 3}}}'
post observe '{"id": "order-17", "reward": 12.5, "context": {"temp": -1}}'

#!/usr/bin/env bash
# Seals some bytes under the key `orders`, and opens them again.
set -euo pipefail

keyfold() { curl -sS --fail-with-body --unix-socket "$KEYFOLD_SOCKET" --data-binary @- "http://localhost$1"; }

echo hello | keyfold '/keys/orders/seal?context.tenant=acme' | keyfold '/open?context.tenant=acme'

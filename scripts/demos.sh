#!/usr/bin/env bash
# Run the named demos, or all, with the given Python. They write to output/ in the current folder.
set -euo pipefail
python=${1:-python3}
demos=$(dirname "$0")/../demos
names=("${@:2}")
[ ${#names[@]} -gt 0 ] || names=('*')
for name in "${names[@]}"; do
  for demo in "$demos"/demo_$name.py; do
    echo "== $(basename "$demo")"
    MPLBACKEND=Agg "$python" "$demo"
  done
done

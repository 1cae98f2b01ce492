#!/usr/bin/env bash
# The image's one build step: install this checkout beside the DOLFINx that is already there.
set -euo pipefail
python3 -m pip install "$(dirname "$0")/..[${EXTRAS:-plot,mosek}]"
python3 -c 'import dolfinx_sos'

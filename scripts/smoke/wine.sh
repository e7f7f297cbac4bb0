#!/usr/bin/env bash
# Runs the smoke test on Windows's Node, under Wine. Needs a build, micromamba, and Debian's `wine` and
# `wine64` or the like. Arguments name the cases to run.
set -euo pipefail
smoke=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
export WINEPREFIX=$scratch/wine WINEARCH=win64 WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml='
# `wineserver -k` ends only the processes of this prefix.
trap 'wineserver -k || true; wineserver -w; rm -rf "$scratch"' EXIT
cd "$scratch"

micromamba create --yes --quiet --prefix "$scratch/node" --platform win-64 \
  --override-channels --channel conda-forge nodejs=22
wine wineboot -i
wine winecfg -v win10

# Wine lets two processes listen on one pipe, so self-started daemons multiply: that case is left out.
# Node under Wine cannot write to a Linux pipe, so its output goes through a file.
status=0
wine node/node.exe "Z:$smoke/index.js" --skip daemon "$@" >log 2>&1 </dev/null || status=$?
cat log
exit "$status"

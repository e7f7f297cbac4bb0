#!/usr/bin/env bash
# Runs the smoke test on Bun, Deno and Node 26, each with this Node as its peer. Needs Linux, micromamba and a build.
set -euo pipefail
smoke=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# Unpacks a package of the npm registry into a folder, and runs none of its scripts.
unpack() {
  mkdir "$1"
  tar xzf "$(npm pack --silent "$2")" --strip-components=1 -C "$1"
}
arch=$(node -p process.arch)
unpack bun "@oven/bun-linux-${arch/arm64/aarch64}@1.5"
unpack deno "@deno/linux-$arch-glibc@2.9"
"$smoke/../conda-forge.sh" "$scratch/node" nodejs=26 node

export DO_NOT_TRACK=1 BUN_RUNTIME_TRANSPILER_CACHE_PATH=$scratch/bun-cache
export DENO_NO_UPDATE_CHECK=1 DENO_DIR=$scratch/deno-cache

run() {
  "$1" --version
  "$@" "$smoke/index.js" --peer "$(node -p process.execPath)"
}
run bun/bin/bun
run deno/deno run -A
run node/node

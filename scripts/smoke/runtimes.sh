#!/usr/bin/env bash
# Runs the smoke test on Bun, Deno and Node 26, each with this Node as its peer. Needs Linux, micromamba and a build.
source "$(dirname "$0")/common.sh"

arch=$(node -p process.arch)
unpack bun "@oven/bun-linux-${arch/arm64/aarch64}@1.5"
unpack deno "@deno/linux-$arch-glibc@2.9"
"$smoke/../conda-forge.sh" "$scratch/node" nodejs=26 node

run() {
  "$1" --version
  "$@" "$smoke/index.js" --peer "$own_node"
}
run bun/bin/bun
run deno/deno run -A
run node/node

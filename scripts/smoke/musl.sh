#!/usr/bin/env bash
# Runs the smoke test on musl: on a copy of this Node that is relinked to it, and on Bun's own build for it. This
# Node is their peer, and must be a build from nodejs.org. Needs a build, gcc, and Debian on x64 with its package
# lists. Arguments name the cases to run.
source "$(dirname "$0")/common.sh"

unpack_debian musl patchelf
unpack bun @oven/bun-linux-x64-musl@1.5
cp "$own_node" node

mkdir lib
loader=$scratch/lib/ld-musl-x86_64.so.1
cp debian/lib/x86_64-linux-musl/libc.so "$loader"
for library in libstdc++.so.6 libgcc_s.so.1; do cp "$(gcc -print-file-name=$library)" lib; done
# musl answers to the names of glibc's libraries, but not to that of its loader, so the shim takes that name.
gcc -shared -fPIC -nostdlib -fno-builtin -o lib/ld-linux-x86-64.so.2 "$smoke/glibc-shim.c"

for runtime in ./node bun/bin/bun; do
  debian/usr/bin/patchelf --set-interpreter "$loader" "$runtime"
  debian/usr/bin/patchelf --force-rpath --set-rpath "$scratch/lib" "$runtime"
  "$runtime" --version
  # A pass would show nothing if glibc had found its way into the process.
  (cd "$smoke" && "$scratch/$runtime" -e '
    require("koffi")
    const maps = require("fs").readFileSync("/proc/self/maps", "utf8")
    require("assert").ok(maps.includes("musl_x64/koffi.node") && !maps.includes("libc.so.6"), maps)')
  "$runtime" "$smoke/index.js" --peer "$own_node" "$@"
done

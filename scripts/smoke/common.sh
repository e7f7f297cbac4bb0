# Sourced by the scripts beside it. It moves to a scratch folder, which is removed at the exit.
set -euo pipefail
smoke=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

own_node=$(node -p process.execPath)
export DO_NOT_TRACK=1 BUN_RUNTIME_TRANSPILER_CACHE_PATH=$scratch/bun-cache
export DENO_NO_UPDATE_CHECK=1 DENO_DIR=$scratch/deno-cache

# Unpacks a package of the npm registry into a folder, and runs none of its scripts.
unpack() {
  mkdir -p "$1"
  tar xzf "$(npm pack --silent "$2")" --strip-components=1 -C "$1"
}

# Unpacks Debian's packages into the folder `debian`, and installs nothing.
unpack_debian() {
  apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$@"
  for file in ./*.deb; do dpkg-deb --extract "$file" debian; done
}

#!/usr/bin/env bash
# Installs one program from conda-forge, and links it into a folder that can go on the PATH.
# Usage: conda-forge.sh FOLDER PACKAGE PROGRAM
set -euo pipefail
folder=$1 package=$2 program=$3

if ! command -v micromamba >/dev/null; then
  echo "Installing $package needs micromamba on the PATH." >&2
  exit 1
fi
prefix=$folder/.$program
mkdir -p "$folder"
micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$package"
# The package brings others, such as npm and openssl, which must not hide the system's.
ln -s "$prefix/bin/$program" "$folder/"
"$folder/$program" --version

#!/usr/bin/env bash
# install-onnxruntime.sh [DIR]
# Puts onnxruntime's shared library in DIR, by default the project's bin, where deepmip looks for it.
# It comes from the wheel on PyPI, in the version that the scorer of VNN-COMP 2026 pins.
set -euo pipefail

version=1.26.0
dir=${1:-$(dirname -- "$0")/../bin}
name=libonnxruntime.so
packed=libonnxruntime.so.$version
if [[ $OSTYPE == darwin* ]]; then
	name=libonnxruntime.dylib
	packed=libonnxruntime.$version.dylib
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# The library needs no Python, so the wheel of any one Python does, even where the installed one is too old.
from_wheel() {
	PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --no-deps --no-compile --only-binary :all: \
		--python-version 3.12 --target "$scratch" "onnxruntime==$version" &&
		install_library "$scratch/onnxruntime/capi/$packed"
}

# The library appears under its name only when it is whole.
install_library() {
	mkdir -p -- "$dir" && cp -- "$1" "$dir/$name.part" && mv -- "$dir/$name.part" "$dir/$name"
}

if [[ -f $dir/$name ]] || from_wheel; then
	echo "onnxruntime is at $dir/$name"
else
	echo "cannot get onnxruntime $version: install python3-pip and run this again, or set DEEPMIP_ONNXRUNTIME to your own $name" >&2
	exit 1
fi

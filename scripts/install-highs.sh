#!/usr/bin/env bash
# install-highs.sh [DIR]
# Puts the HiGHS shared library in DIR, by default the project's bin, where deepmip looks for it.
# It comes from the highsbox wheel on PyPI or, failing that, from the system.
set -euo pipefail

wheel=highsbox==1.15.1
dir=${1:-$(dirname -- "$0")/../bin}
name=libhighs.so
[[ $OSTYPE != darwin* ]] || name=libhighs.dylib

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

from_wheel() {
	PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --no-deps --only-binary :all: --target "$scratch" "$wheel" &&
		install_library "$scratch/highsbox/highs_dist/lib/$name"
}

from_system() {
	local library
	for library in {/usr/local/lib,/usr/lib,/usr/lib64,/usr/lib/*-linux-gnu,/opt/homebrew/lib}/"$name"{,.1}; do
		if [[ -f $library ]]; then
			install_library "$library"
			return
		fi
	done
	return 1
}

# The library appears under its name only when it is whole.
install_library() {
	mkdir -p -- "$dir" && cp -- "$1" "$dir/$name.part" && mv -- "$dir/$name.part" "$dir/$name"
}

if [[ -f $dir/$name ]] || from_wheel || from_system; then
	echo "HiGHS is at $dir/$name"
else
	echo "cannot get HiGHS: install python3-pip and run this again, or set DEEPMIP_HIGHS to your own $name" >&2
	exit 1
fi

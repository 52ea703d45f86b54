#!/usr/bin/env bash
# Builds the release archives and wheels, and their SHA256SUMS, from the commit that is checked out.
# It needs Go and zip, and for the wheels Python with pip.
#
# usage: scripts/release.sh VERSION [OUT [OS/ARCH...]]     (OUT is dist unless given)
set -euo pipefail

if [[ $# -lt 1 || ! ${1#v} =~ ^[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?$ ]]; then
	echo "usage: $0 VERSION [OUT [OS/ARCH...]], with a version such as 1.2.0" >&2
	exit 2
fi
version=${1#v}
root=$(git -C "$(dirname -- "$0")" rev-parse --show-toplevel)
mkdir -p -- "${2:-$root/dist}"
out=$(CDPATH='' cd -- "${2:-$root/dist}" && pwd)
targets=("${@:3}")
[[ ${#targets[@]} -gt 0 ]] || targets=({linux,darwin,windows}/{amd64,arm64})

# Building from an export keeps uncommitted changes out of a binary that names the commit.
commit=$(git -C "$root" rev-parse HEAD)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source"
git -C "$root" archive "$commit" | tar -x -C "$work/source"
cd "$work/source"

# build_wheel TARGET FOLDER packs the program and the notices in FOLDER with the Python package.
build_wheel() {
	DEEPMIP_VERSION=$version DEEPMIP_TARGET=$1 DEEPMIP_BUILT=$2 PIP_DISABLE_PIP_VERSION_CHECK=1 \
		python3 -m pip wheel --quiet --no-deps --wheel-dir "$work/wheel" .
	publish "$work"/wheel/*.whl
}

publish() {
	mv "$1" "$out"
	published+=("${1##*/}")
	echo "$out/${1##*/}"
}

published=()
for target in "${targets[@]}"; do
	os=${target%/*} arch=${target#*/}
	name=deepmip-$version-$os-$arch
	mkdir -p "$work/$name/bin"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -buildvcs=false -o "$work/$name/bin/" \
		-ldflags "-s -w -X main.version=$version -X main.commit=$commit" ./cmd/deepmip
	go run ./scripts/notices -target "$target" -o "$work/$name/THIRD_PARTY_NOTICES.txt"
	for file in README* LICENSE* docs examples; do
		[[ ! -e $file ]] || cp -R "$file" "$work/$name"
	done
	if [[ $os == linux ]]; then
		mkdir "$work/$name/scripts"
		cp install_tool.sh prepare_instance.sh run_instance.sh "$work/$name"
		cp scripts/install-highs.sh scripts/install-onnxruntime.sh scripts/slurm.sh "$work/$name/scripts"
	fi
	if [[ $os == windows ]]; then
		archive=$name.zip
		(cd "$work" && zip -qrX "$archive" "$name")
	else
		archive=$name.tar.gz
		tar -czf "$work/$archive" -C "$work" "$name"
	fi
	publish "$work/$archive"
	if [[ $os =~ ^(linux|darwin|windows)$ && $arch =~ ^(amd64|arm64)$ ]]; then
		build_wheel "$target" "$work/$name"
	fi
done

cd "$out"
if command -v sha256sum >/dev/null; then
	sha256sum "${published[@]}" >SHA256SUMS
else
	shasum -a 256 "${published[@]}" >SHA256SUMS
fi

#!/usr/bin/env bash
# VNN-COMP: install_tool.sh v1
# Leaves bin/deepmip and, if they can be had, HiGHS and onnxruntime beside it.
set -euo pipefail

toolchain=go1.27.3 # used only where Go is missing or too old

if [[ $# -ne 1 || $1 != v1 ]]; then
	echo "usage: $0 v1" >&2
	exit 2
fi
CDPATH='' cd -- "$(dirname -- "$0")"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

apt_install() {
	local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
	[[ $EUID -eq 0 ]] || apt=(sudo -n "${apt[@]}")
	"${apt[@]}" update && "${apt[@]}" install -y --no-install-recommends "$@"
}

download_go() {
	local arch
	case $(uname -sm) in
	"Linux x86_64") arch=amd64 ;;
	"Linux aarch64") arch=arm64 ;;
	*) return 1 ;;
	esac
	command -v curl >/dev/null || apt_install curl ca-certificates || return
	curl -fsSL --retry 3 "https://go.dev/dl/$toolchain.linux-$arch.tar.gz" | tar -xz -C "$scratch" || return
	export GOROOT=$scratch/go PATH=$scratch/go/bin:$PATH
}

# Finds a Go that can build this module: the installed one, one that the installed one fetches,
# as it can since Go 1.21, or one downloaded for this build alone.
get_go() {
	PATH=$PATH:/usr/local/go/bin
	if go list -m >/dev/null 2>&1; then
		return
	fi
	echo "getting $toolchain"
	export GOTOOLCHAIN=$toolchain
	if ! go list -m >/dev/null 2>&1 && ! download_go; then
		echo "cannot get Go: install it from https://go.dev/dl and run this again" >&2
		exit 1
	fi
}

# A release archive has the binary and no source.
if [[ -f go.mod ]]; then
	get_go
	commit=$(git rev-parse --short=12 HEAD 2>/dev/null) || commit=
	CGO_ENABLED=0 go build -buildvcs=false -ldflags "-X main.commit=$commit" -o bin/deepmip ./cmd/deepmip
elif [[ ! -x bin/deepmip ]]; then
	echo "$PWD has neither the source nor bin/deepmip" >&2
	exit 1
fi

bash scripts/install-highs.sh bin ||
	echo "HiGHS is not installed; everything but --solver highs works without it" >&2
bash scripts/install-onnxruntime.sh bin ||
	echo "onnxruntime is not installed; a counterexample within rounding of a threshold will be unknown" >&2

echo "installed deepmip $(bin/deepmip --version) in $PWD/bin"

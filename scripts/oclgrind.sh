#!/usr/bin/env bash
# Runs the device's kernels in the simulator Oclgrind, which finds races, stray accesses and misuse of OpenCL.
#
# usage: scripts/oclgrind.sh [NETWORKS]
set -euo pipefail
cd -- "$(dirname -- "$0")/.."

log=$(mktemp)
trap 'rm -f "$log"' EXIT

DEEPMIP_OPENCL=${OCLGRIND_LIBRARY:-/usr/lib/oclgrind/liboclgrind-rt.so} \
	OCLGRIND_LOG=$log OCLGRIND_DATA_RACES=1 OCLGRIND_UNIFORM_WRITES=1 OCLGRIND_CHECK_API=1 OCLGRIND_MAX_ERRORS=5 \
	go test -count 1 -v ./engine/internal/bound/device -run EveryKernel -simulated -networks "${1:-2}" | grep -e '^--- PASS' -e '^ok' -e FAIL -e _test.go
if [[ -s $log ]]; then
	cat "$log" >&2
	exit 1
fi

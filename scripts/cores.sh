#!/usr/bin/env bash
# Estimates what more cores would give a command. It runs with that many threads on one core, while
# Go's scheduler reports how many of them have work. A stretch of time in which n have work would take
# 1/n as long. The estimate leaves out shared caches and memory bandwidth. It needs Linux, and an idle core.
#
# usage: scripts/cores.sh CORES COMMAND...     (such as: 64 bin/deepmip verify model.onnx query.vnnlib)
set -euo pipefail

if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
	echo "usage: $0 CORES COMMAND..." >&2
	exit 2
fi
cores=$1
shift
core=$(taskset -cp $$ | sed 's/.*: *//; s/[,-].*//')

{ GOMAXPROCS=$cores GODEBUG=schedtrace=1 taskset -c "$core" "$@" 2>&1 >&3 | awk -v cores="$cores" '
	function field(name) { return substr($0, index($0, " " name "=") + length(name) + 2) + 0 }
	!/^SCHED [0-9]+ms: / { print > "/dev/stderr"; next }
	{
		took = ($2 - last) / 1000
		last = $2 + 0
		busy = cores - field("idleprocs") - field("spinningthreads")
		if (busy <= 1) {
			busy = 1
			serial += took
		}
		one += took
		many += took / busy
	}
	END {
		if (one == 0) {
			print "the command ended before the first report" > "/dev/stderr"
			exit 1
		}
		printf "%.2f s on one core, %.1f%% of it serial; %.2f s on %d cores, which is %.1f times as fast\n", one, 100 * serial / one, many, cores, one / many
	}' >&3; } 3>&1

#!/bin/sh
# VNN-COMP: run_instance.sh v1 CATEGORY ONNX VNNLIB RESULT_FILE TIMEOUT_SECONDS
# The harness times this script, so it uses only shell built-ins and then becomes the verifier.
# DEEPMIP_FLAGS may hold further flags of `deepmip verify`, separated by spaces.

if [ $# -ne 6 ] || [ "$1" != v1 ]; then
	echo "usage: $0 v1 CATEGORY ONNX VNNLIB RESULT_FILE TIMEOUT_SECONDS" >&2
	exit 2
fi

case $0 in
*/*) binary=${0%/*}/bin/deepmip ;;
*) binary=./bin/deepmip ;;
esac
if [ ! -x "$binary" ]; then
	echo "$binary is missing: run install_tool.sh v1 first" >&2
	echo error >"$5"
	exit
fi

# This stands if SIGTERM comes before the verifier can catch it.
if [ -f "$5" ] || [ ! -e "$5" ]; then
	echo timeout >"$5"
fi

set -f
# shellcheck disable=SC2086 # DEEPMIP_FLAGS is a list of words
exec "$binary" run-instance "$3" "$4" "$5" "$6" ${DEEPMIP_FLAGS-} </dev/null

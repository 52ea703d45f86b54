#!/bin/sh
# VNN-COMP: prepare_instance.sh v1 CATEGORY ONNX VNNLIB
# Nothing needs converting, and no run leaves a process behind. Starting the verifier checks the
# installation and brings it into the page cache. If there is a GPU, its kernels are compiled into
# the user's cache. A bad GPU is no failure, since the cores do without it. A bad instance is for
# run_instance.sh to report, since a failure here can make the harness skip the whole category.

if [ $# -ne 4 ] || [ "$1" != v1 ]; then
	echo "usage: $0 v1 CATEGORY ONNX VNNLIB" >&2
	exit 2
fi

binary=$(dirname -- "$0")/bin/deepmip
if [ ! -x "$binary" ]; then
	echo "$binary is missing: run install_tool.sh v1 first" >&2
	exit 1
fi
case ${DEEPMIP_FLAGS-} in
*--device[\ =]cpu*) ;;
*) "$binary" devices --prepare </dev/null 2>&1 ;;
esac
exec "$binary" --version </dev/null

#!/usr/bin/env bash
# Submits `deepmip batch` to Slurm as a job array of shards, and a job that merges them.
set -euo pipefail

usage() {
	cat >&2 <<EOF
usage: $0 SHARDS OUT [SBATCH_OPTION...] -- PATH... [BATCH_FLAG...]

  $0 16 results --partition=cpu --cpus-per-task=8 --time=6:00:00 -- benchmarks/ --timeout 60

OUT, the benchmarks and deepmip must be on a file system that the nodes share. The program is
\$DEEPMIP, or bin/deepmip of this installation, or deepmip on the PATH. Prints the ids of the
array and of the merge job. The same command again runs whatever is still missing.
EOF
	exit 2
}

[[ $# -ge 4 && $1 =~ ^[1-9][0-9]*$ ]] || usage
shards=$1 out=$2
shift 2
options=()
while [[ $# -gt 0 && $1 != -- ]]; do
	options+=("$1")
	shift
done
[[ $# -ge 2 ]] || usage
shift

installed=$(dirname -- "$0")/../bin/deepmip
if ! deepmip=$(command -v "${DEEPMIP:-$installed}") && ! deepmip=$(command -v "${DEEPMIP:-deepmip}"); then
	echo "$0: cannot find deepmip: set DEEPMIP to its path" >&2
	exit 1
fi
deepmip=$(realpath -- "$deepmip")
mkdir -p -- "$out/slurm"
out=$(realpath -- "$out")
logs=${out//%/%%}/slurm

# submit COMMAND OPTION... submits a line of bash and prints the job's id.
submit() {
	printf '#!/bin/bash\nexec %s\n' "$1" |
		sbatch --parsable --requeue --open-mode=append "${options[@]}" "${@:2}" | cut -d';' -f1
}

batch="${deepmip@Q} batch"
array=$(submit "$batch ${*@Q} --shard \$SLURM_ARRAY_TASK_ID/$shards --out ${out@Q}/shards/\$SLURM_ARRAY_TASK_ID-of-$shards" \
	--job-name=deepmip --array="1-$shards" --output="$logs/shard-%a.log")
echo "array $array"

# It runs after failures too, to merge what there is and to say what is missing.
merge=$(submit "$batch --merge ${out@Q}/shards/*-of-$shards --out ${out@Q}" \
	--job-name=deepmip-merge --dependency="afterany:$array" --cpus-per-task=1 --output="$logs/merge.log")
echo "merge $merge"

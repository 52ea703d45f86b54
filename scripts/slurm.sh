#!/usr/bin/env bash
# Submits `deepmip batch` to Slurm as a job array of shards, and a job that merges them.
set -euo pipefail

usage() {
	cat >&2 <<EOF
usage: $0 SHARDS OUT [SBATCH_OPTION...] -- PATH... [BATCH_FLAG...]

  $0 16 results --partition=cpu --cpus-per-task=8 --time=6:00:00 -- benchmarks/ --timeout 60

OUT, the benchmarks and deepmip must be on a file system that the nodes share. The program is
\$DEEPMIP, or bin/deepmip of this installation, or deepmip on the PATH. Prints the ids of the
array and of the merge job. The same command again runs whatever is still missing. An --array of
your own, such as 1-16%4, chooses the shards and how many run at once. If the cluster allows
fewer tasks in an array than there are shards, several arrays are submitted.
EOF
	exit 2
}

[[ $# -ge 4 && $1 =~ ^[1-9][0-9]*$ ]] || usage
shards=$1 out=$2
shift 2

# The merge job is one small task. It gets the user's options, except those that size or name the shards.
tasks=1-$shards options=() merge_options=()
while [[ $# -gt 0 && $1 != -- ]]; do
	option=("$1")
	shift
	if [[ $# -gt 0 && $1 != -* ]]; then # the option's value
		option+=("$1")
		shift
	fi
	case ${option[0]} in
	-a | --array) tasks=${option[1]-} ;;
	-a*) tasks=${option[0]#-a} ;;
	--array=*) tasks=${option[0]#*=} ;;
	--gres* | --gpu* | -G* | --*-per-gpu* | --tres-* | --cpus-per-task* | -c* | --nodes* | -N* | --ntasks* | -n* | --exclusive* | \
		--job-name* | -J* | --output* | -o* | --error* | -e* | --dependency* | -d*)
		options+=("${option[@]}")
		;;
	*)
		options+=("${option[@]}")
		merge_options+=("${option[@]}")
		;;
	esac
done
[[ $# -ge 2 ]] || usage
shift

# Each task is the shard of its number. After a colon comes a step, and after a percent sign a limit.
chosen=()
IFS=, read -ra ranges <<<"${tasks%\%*}"
for range in "${ranges[@]:-}"; do
	if ! [[ $range =~ ^([1-9][0-9]*)(-([1-9][0-9]*)(:([1-9][0-9]*))?)?$ ]] || ((BASH_REMATCH[1] > shards || ${BASH_REMATCH[3]:-0} > shards)); then
		echo "$0: --array=$tasks must name shards from 1 to $shards" >&2
		exit 2
	fi
	for shard in $(seq "${BASH_REMATCH[1]}" "${BASH_REMATCH[5]:-1}" "${BASH_REMATCH[3]:-${BASH_REMATCH[1]}}"); do
		chosen[shard]=1
	done
done

# A task's number must be below MaxArraySize, and max_array_tasks may allow still fewer tasks.
config=$(scontrol show config 2>/dev/null) || config=
most=$shards
[[ $config =~ MaxArraySize\ *=\ *([0-9]+) ]] && most=$((BASH_REMATCH[1] - 1))
[[ $config =~ max_array_tasks=([0-9]+) ]] && most=$((BASH_REMATCH[1] < most ? BASH_REMATCH[1] : most))
if ((most < 1)); then
	echo "$0: this cluster allows no job arrays: see MaxArraySize in scontrol show config" >&2
	exit 1
fi

# arrays maps an offset to the tasks of one array. A task runs the shard of its number plus that offset.
arrays=("$tasks") limit=${tasks#"${tasks%\%*}"}
if ((shards > most)); then
	arrays=()
	for shard in "${!chosen[@]}"; do
		offset=$(((shard - 1) / most * most))
		arrays[offset]+=${arrays[offset]:+,}$((shard - offset))
	done
	for offset in "${!arrays[@]}"; do
		arrays[offset]+=$limit
	done
fi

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
		sbatch --parsable --requeue --open-mode=append "${@:2}" | cut -d';' -f1
}

batch="${deepmip@Q} batch"
dependency=afterany
for offset in "${!arrays[@]}"; do
	shard="\$((SLURM_ARRAY_TASK_ID + $offset))" log=shard-%a.log
	((offset == 0)) || log=shard-$offset+%a.log
	array=$(submit "$batch ${*@Q} --shard $shard/$shards --out ${out@Q}/shards/$shard-of-$shards" \
		--job-name=deepmip --output="$logs/$log" "${options[@]}" --array="${arrays[offset]}")
	echo "array $array"
	dependency+=:$array
done

# It runs after failures too, to merge what there is and to say what is missing.
unset SBATCH_ARRAY_INX SBATCH_GRES "${!SBATCH_GPU@}" SBATCH_CPUS_PER_GPU SBATCH_MEM_PER_GPU SBATCH_EXCLUSIVE
merge=$(submit "$batch --merge ${out@Q}/shards/*-of-$shards --out ${out@Q}" \
	"${merge_options[@]}" --job-name=deepmip-merge --dependency="$dependency" --cpus-per-task=1 --output="$logs/merge.log")
echo "merge $merge"

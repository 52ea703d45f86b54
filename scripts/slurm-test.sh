#!/usr/bin/env bash
# Tests scripts/slurm.sh on a one-node Slurm of its own, which listens on loopback only and is
# gone afterwards. One task is requeued in the middle of an instance, and the merged verdicts
# must equal those of a plain batch.
#
# usage: scripts/slurm-test.sh PATH... [BATCH_FLAG...]     (six instances or more)
# Needs root and Debian's slurm-wlm and munge. Builds deepmip unless $DEEPMIP names it.
set -euo pipefail

fail() {
	echo "$0: $*" >&2
	exit 1
}

[[ $# -gt 0 ]] || fail "name the benchmarks to run"
[[ $EUID -eq 0 ]] || fail "the Slurm daemons need root"
for program in munged slurmctld slurmd sbatch; do
	command -v "$program" >/dev/null || fail "no $program: apt-get install slurm-wlm munge"
done

scripts=$(realpath -- "$(dirname -- "$0")")
work=$(mktemp -d)
daemons=()
export SLURM_CONF=$work/slurm.conf

# await DESCRIPTION COMMAND... waits up to ten minutes for a command to succeed.
await() {
	local deadline=$((SECONDS + 600))
	until "${@:2}" 2>/dev/null; do
		kill -0 "${daemons[@]}" || fail "a daemon died before $1"
		((SECONDS < deadline)) || fail "gave up waiting until $1"
		sleep 0.2
	done
}
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
node_is_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

finish() {
	local status=$?
	set +e
	if [[ $status -ne 0 ]]; then
		tail -n 20 "$work"/*.log "$work"/out/slurm/*.log >&2
		[[ ${#daemons[@]} -eq 3 ]] && scancel --partition=test && sleep 3
	fi
	for pid in "${daemons[@]}"; do
		kill "$pid" && wait "$pid"
	done
	rm -rf "$work"
}
trap finish EXIT

start_cluster() {
	local host port=${SLURM_TEST_PORT:-16817}
	host=$(hostname -s)
	chmod 755 "$work"
	mkdir "$work/state" "$work/spool"
	(umask 077 && head -c 128 /dev/urandom >"$work/munge.key")
	cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=test Nodes=$host Default=YES State=UP
EOF
	munged --foreground --key-file="$work/munge.key" --socket="$work/munge.socket" \
		--pid-file="$work/munged.pid" --seed-file="$work/munge.seed" >"$work/munged.log" 2>&1 &
	daemons=($!)
	await "munge is up" test -S "$work/munge.socket"
	slurmctld -D >"$work/slurmctld.log" 2>&1 &
	daemons=($! "${daemons[@]}")
	slurmd -D -N "$host" >"$work/slurmd.log" 2>&1 &
	daemons=($! "${daemons[@]}")
	await "the node is idle" node_is_idle
}

# This tool is deepmip, except that it counts its runs and hangs on the second of task 1.
write_tool() {
	mkdir "$work/tool"
	echo '#!/bin/sh' >"$work/tool/prepare_instance.sh"
	cat >"$work/tool/run_instance.sh" <<'EOF'
#!/bin/sh
here=$(dirname "$0")
echo "$4" >>"$here/runs-$SLURM_ARRAY_TASK_ID"
if [ "$SLURM_ARRAY_TASK_ID" = 1 ] && [ "$(wc -l <"$here/runs-1")" -eq 2 ]; then
	touch "$here/hanging"
	sleep 600
fi
exec "$DEEPMIP" verify "$3" "$4" --result "$5" --timeout "$6"
EOF
	chmod +x "$work"/tool/*.sh
}

# verdicts FOLDER prints the rows without their times.
verdicts() { sed -E 's/,[^,]*(,[^,]*),[^,]*$/\1/' "$1/results.csv"; }

if [[ -z ${DEEPMIP-} ]]; then
	DEEPMIP=$work/deepmip
	go build -C "$scripts/.." -o "$DEEPMIP" ./cmd/deepmip
fi
DEEPMIP=$(realpath -- "$DEEPMIP")
export DEEPMIP

"$DEEPMIP" batch "$@" --out "$work/plain" 2>"$work/plain.log"
rows=$(wc -l <"$work/plain/results.csv")
((rows >= 6)) || fail "give six instances or more"
grep -Eq ',(un)?sat,' "$work/plain/results.csv" || fail "no instance was decided, so there is nothing to compare"

write_tool
start_cluster
array=$("$scripts/slurm.sh" 3 "$work/out" -- "$@" --tool "$work/tool" | sed -n 's/^array //p')
await "task 1 hangs" test -e "$work/tool/hanging"
scontrol requeue "${array}_1"
task_is_pending() { [[ $(squeue --noheader --jobs="${array}_1" --format=%T) == PENDING ]]; }
await "task 1 is requeued" task_is_pending
scontrol update JobId="${array}_1" StartTime=now # else it waits two minutes
await "all jobs are done" queue_is_empty

cat "$work/out/slurm/merge.log"
grep '^resuming: 1 of' "$work/out/slurm/shard-1.log" || fail "task 1 did not resume"
runs=$(cat "$work"/tool/runs-* | wc -l)
((runs == rows + 1)) || fail "$rows instances and one interruption took $runs runs"
diff <(verdicts "$work/plain") <(verdicts "$work/out") || fail "the verdicts differ"
echo "ok: 3 tasks, one of them requeued, merged to the same $rows verdicts"

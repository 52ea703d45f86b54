package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// slurm runs scripts/slurm.sh for 16 shards with an sbatch that prints its options on stderr.
func slurm(t *testing.T, options string) *process {
	sbatch := save(t, "sbatch", "#!/bin/sh\ncat >/dev/null\necho \"$* $SBATCH_GRES\" >&2\necho '7;cluster'\n")
	args := append([]string{"16", t.TempDir()}, strings.Fields(options+" -- benchmarks")...)
	p := newProcess(t, filepath.Join("..", "..", "scripts", "slurm.sh"), args...)
	p.Env = append(p.Env, "DEEPMIP="+must(os.Executable()), "SBATCH_GRES=inherited", "PATH="+filepath.Dir(sbatch)+":"+os.Getenv("PATH"))
	return p
}

func TestSlurmKeepsTheShardsOptionsFromTheMerge(t *testing.T) {
	for options, want := range map[string][2]string{
		"": {"--array=1-16", ""},
		"--array=1-16%4 --gres=gpu:1 --partition=cpu": {"--gres=gpu:1 --partition=cpu --array=1-16%4", "--partition=cpu "},
		"-a 3,5-9:2 --gres gpu:1 -t 10 -G1 --hold":    {"--gres gpu:1 -t 10 -G1 --hold --array=3,5-9:2", "-t 10 --hold "},
		"-a2 --cpus-per-task 8 --mem=4G":              {"--cpus-per-task 8 --mem=4G --array=2", "--mem=4G "},
	} {
		array := `shard-%a\.log ` + want[0] + ` inherited\n`
		merge := `--parsable --requeue --open-mode=append ` + want[1] + `--job-name=deepmip-merge --dependency=afterany:7 --cpus-per-task=1 \S+ \n$`
		slurm(t, options).expect(0, `^array 7\nmerge 7\n$`, array+merge)
	}
}

func TestSlurmRefusesTasksThatAreNoShards(t *testing.T) {
	for _, options := range []string{"--array=0-15", "--array=1-17%4", "--array 17", "--array=", "--array=%4"} {
		slurm(t, options).expect(2, `^$`, "must name shards from 1 to 16")
	}
}

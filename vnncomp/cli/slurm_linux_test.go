package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// slurm runs scripts/slurm.sh for 16 shards with an sbatch that prints its options on stderr,
// and the job's command too if $SHOW is set. The cluster's configuration is $CONFIG.
func slurm(t *testing.T, options string) *process {
	tools := fixture.Tree(t, map[string]string{
		"sbatch":   "#!/bin/sh\ngrep \"${SHOW:-^$}\" >&2\necho \"$* $SBATCH_GRES\" >&2\necho '7;cluster'\n",
		"scontrol": "#!/bin/sh\necho \"$CONFIG\"\n",
	})
	fixture.Must(t, os.Chmod(filepath.Join(tools, "sbatch"), 0o755))
	fixture.Must(t, os.Chmod(filepath.Join(tools, "scontrol"), 0o755))
	args := append([]string{"16", t.TempDir()}, strings.Fields(options+" -- benchmarks")...)
	p := newProcess(t, filepath.Join("..", "..", "scripts", "slurm.sh"), args...)
	p.Env = append(p.Env, "DEEPMIP="+must(os.Executable()), "SBATCH_GRES=inherited", "PATH="+tools+":"+os.Getenv("PATH"))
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

func TestSlurmSplitsAnArrayThatIsTooLarge(t *testing.T) {
	for _, config := range []string{"MaxArraySize   = 8", "MaxArraySize = 1001\nSchedulerParameters = max_array_tasks=7"} {
		p := slurm(t, "--array=6-8,12-16:2%4")
		p.Env = append(p.Env, "CONFIG="+config, "SHOW=exec")
		p.expect(0, `^(array 7\n){3}merge 7\n$`,
			`(?s)ID \+ 0\)\)/16.*--array=6,7%4 .*ID \+ 7\)\)/16.*--array=1,5,7%4 .*ID \+ 14\)\)/16.*--array=2%4 .*afterany:7:7:7 `)
	}
}

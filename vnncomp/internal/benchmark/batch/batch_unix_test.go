//go:build unix

package batch

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// TestMain runs a batch in place of the tests when asked to, so that a test can kill one.
func TestMain(m *testing.M) {
	var opts Options
	if json.Unmarshal([]byte(os.Getenv("BATCH_UNDER_TEST")), &opts) != nil {
		// The race detector would keep every supervisor waiting for a second at its exit.
		os.Setenv("GORACE", "atexit_sleep_ms=0")
		os.Exit(m.Run())
	}
	ctx, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	if err := Run(ctx, opts, io.Discard, os.Stdout); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// standIn makes a benchmark whose properties are shell scripts, and options for a verifier
// that runs them with $out naming the result file. Its network is what the tool's prepare runs.
func standIn(t *testing.T, tool bool, properties ...string) Options {
	files := map[string]string{
		"deepmip.sh":               "#!/bin/sh\nout=$6; echo $2 >>${0%/*}/runs; . $2",
		"tool/install_tool.sh":     "echo $1 >installed",
		"tool/prepare_instance.sh": `[ "$1 $2" = "v1 demo" ] && . "$3"`,
		"tool/run_instance.sh":     "#!/bin/sh\nout=$5; echo $4 >>${0%/*}/../runs; . $4",
		"demo/net.onnx.gz":         `! grep -q decline "$4" || exit 3`,
	}
	for i, text := range properties {
		files[fmt.Sprintf("demo/p%d.vnnlib", i)] = text
		files["demo/instances.csv"] += fmt.Sprintf("net.onnx,p%d.vnnlib,60\n", i)
	}
	root := fixture.Tree(t, files)
	opts := Options{Paths: []string{filepath.Join(root, "demo")}, Out: filepath.Join(root, "out"), Executable: filepath.Join(root, "deepmip.sh")}
	if tool {
		opts.Tool = filepath.Join(root, "tool")
	}
	return opts
}

func (o Options) runQuietly(t *testing.T) error {
	return Run(t.Context(), o, io.Discard, io.Discard)
}

func (o Options) runs(t *testing.T) int {
	return strings.Count(fixture.Read(t, o.Out, "../runs"), "\n")
}

// words returns the results in the order of results.csv.
func words(t *testing.T, dir string) string {
	t.Helper()
	results, err := suite.ReadResults(filepath.Join(dir, store.ResultsFile))
	fixture.Must(t, err)
	var words []string
	for _, r := range results {
		words = append(words, r.Word)
	}
	return strings.Join(words, " ")
}

func expect(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

const sat, unsat = `printf 'sat\n((X_0 1))\n' >$out`, `echo unsat >$out`

func TestToolGetsTheWordsOfTheHarness(t *testing.T) {
	t.Parallel()
	opts := standIn(t, true, sat, unsat, `echo 'sat ((X_0 2))' >$out`, `printf ' holds \r\n' >$out`,
		unsat+"; echo oops; exit 5", "", "echo safe >$out", "# decline", "gone")
	opts.Install = true
	fixture.Must(t, os.Remove(filepath.Join(opts.Paths[0], "p8.vnnlib")))
	var summary, log strings.Builder
	fixture.Must(t, Run(t.Context(), opts, &summary, &log))
	expect(t, words(t, opts.Out), "sat unsat sat holds error_exit_code_5 no_result_in_file error prepare_instance_error_3 error")
	expect(t, fixture.Read(t, opts.Out, "counterexamples/demo/net_p0.counterexample"), "((X_0 1))\n")
	expect(t, fixture.Read(t, opts.Out, "counterexamples/demo/net_p2.counterexample"), "((X_0 2))\n")
	expect(t, fixture.Read(t, opts.Out, "logs/demo/net_p4.log"), "oops\n")
	expect(t, fixture.Read(t, opts.Tool, "installed"), "v1\n")
	expect(t, strings.Join(strings.Fields(strings.Split(summary.String(), "\n")[2])[:7], " "), "demo 9 2 2 0 2 3")
	if lines := strings.Split(log.String(), "\n"); len(lines) != 10 || !strings.HasSuffix(lines[8], "p8.vnnlib: no such file or directory") {
		t.Errorf("the progress is\n%s", &log)
	}
}

func TestTimeouts(t *testing.T) {
	t.Parallel()
	opts := standIn(t, true, "sleep 60", "sleep 0.1; "+sat)
	opts.Timeout, opts.Jobs = 50*time.Millisecond, 2
	fixture.Must(t, opts.runQuietly(t))
	expect(t, words(t, opts.Out), "run_instance_timeout timeout")
}

func TestACrashCostsOneRow(t *testing.T) {
	t.Parallel()
	opts := standIn(t, false, "kill -KILL $$", `echo "$*"; echo unknown >$out; exit 1`, sat)
	opts.Threads, opts.Memory, opts.Method = 3, 1<<30, "minimip"
	fixture.Must(t, opts.runQuietly(t))
	expect(t, words(t, opts.Out), "error_exit_code_137 unknown sat")
	if args := fixture.Read(t, opts.Out, "logs/demo/net_p1.log"); !strings.HasSuffix(args, "net.onnx.gz --threads 3 --memory 1073741824 --method minimip\n") {
		t.Errorf("the arguments were %s", args)
	}
}

func TestRebuildingTheProgramStopsTheBatch(t *testing.T) {
	t.Parallel()
	opts := standIn(t, false, unsat+"; echo >>$0", unsat)
	opts.Jobs = 1
	fixture.Fails(t, opts.runQuietly(t), "was changed during the batch")
	fixture.Fails(t, opts.runQuietly(t), "another verifier or build")
	expect(t, words(t, opts.Out), "unsat")
}

// process is a batch in a process of its own.
func process(t *testing.T, opts Options) *exec.Cmd {
	spec, err := json.Marshal(opts)
	fixture.Must(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "BATCH_UNDER_TEST="+string(spec))
	return cmd
}

func TestKilledAtRandom(t *testing.T) {
	t.Parallel()
	const pairs, kills, jobs = 40, 12, 2
	opts := standIn(t, false, slices.Repeat([]string{"sleep 0.01; " + sat, unsat}, pairs)...)
	opts.Jobs = jobs
	random := rand.New(rand.NewPCG(3, 4))
	for range kills {
		cmd := process(t, opts)
		fixture.Must(t, cmd.Start())
		time.Sleep(time.Duration(random.IntN(80)) * time.Millisecond)
		fixture.Must(t, cmd.Process.Kill())
		_ = cmd.Wait() // it was killed, or it had finished
	}
	fixture.Must(t, opts.runQuietly(t))
	expect(t, words(t, opts.Out), strings.TrimSpace(strings.Repeat("sat unsat ", pairs)))
	for i := range pairs {
		expect(t, fixture.Read(t, opts.Out, fmt.Sprintf("counterexamples/demo/net_p%d.counterexample", 2*i)), "((X_0 1))\n")
	}
	runs := opts.runs(t)
	fixture.Must(t, opts.runQuietly(t))
	if runs > 2*pairs+kills*jobs || opts.runs(t) != runs {
		t.Errorf("%d instances took %d runs, and %d once all were finished", 2*pairs, runs, opts.runs(t))
	}
}

func TestASignalForEveryProcessLeavesNoFalseRow(t *testing.T) {
	t.Parallel()
	// The verifier answers the signal before the batch has got it.
	opts := standIn(t, false, unsat, "echo timeout >$out; (sleep 0.02; kill -TERM $PPID) &")
	opts.Jobs = 1
	output, _ := process(t, opts).Output()
	if !strings.HasSuffix(string(output), "interrupted with 1 of 2 instances finished: the same command resumes\n") {
		t.Errorf("the batch said %s", output)
	}
	expect(t, words(t, opts.Out), "unsat")
}

func TestAFullDiskStopsTheBatch(t *testing.T) {
	t.Parallel()
	opts := standIn(t, true, unsat, "echo 'out.txt: No space left on device'; exit 1")
	fixture.Fails(t, opts.runQuietly(t), "the disk is full")
	expect(t, words(t, opts.Out), "unsat")
	fixture.Write(t, filepath.Join(opts.Paths[0], "p1.vnnlib"), sat)
	fixture.Must(t, opts.runQuietly(t))
	expect(t, words(t, opts.Out), "unsat sat")
}

func TestShardsMerge(t *testing.T) {
	t.Parallel()
	opts := standIn(t, false, sat, unsat, unsat, sat, "echo unknown >$out")
	list := filepath.Join(opts.Paths[0], "instances.csv")
	fixture.Write(t, list, fixture.Read(t, list)+"net.onnx,p0.vnnlib,30\n") // an instance twice
	var shards []string
	for i := 1; i <= 3; i++ {
		part := opts
		part.Shard, part.Shards, part.Out = i, 3, fmt.Sprint(opts.Out, i)
		fixture.Must(t, part.runQuietly(t))
		shards = append(shards, part.Out)
	}
	fixture.Fails(t, Merge(opts.Out, shards[:1], io.Discard), "4 of 6 instances are in none of these folders")
	fixture.Must(t, Merge(opts.Out, shards, io.Discard))
	expect(t, words(t, opts.Out), "sat unsat unsat sat unknown sat")
	expect(t, fixture.Read(t, opts.Out, "counterexamples/demo/net_p3.counterexample"), "((X_0 1))\n")
	fixture.Must(t, opts.runQuietly(t))
	if runs := opts.runs(t); runs != 6 {
		t.Errorf("6 instances took %d runs", runs)
	}
}

package batch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"deepmip/vnncomp/internal/benchmark/proc"
	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/textfile"
)

const (
	// prepareLimit is the competition's limit on prepare_instance.sh.
	prepareLimit = 600 * time.Second
	// grace is how long past its timeout a verifier may take to end by itself.
	grace = time.Second
)

// EmptyRegion is the warning that goes with an unsat which says nothing about the networks.
const EmptyRegion = "the region is empty: no input meets the query's constraints on inputs, so the answer is unsat for any network"

// A verifier runs an instance whose files exist. It writes its answer to the workspace's result
// file, and returns how its preparation and its run ended. An error means that it could run no
// other instance either.
type verifier interface {
	run(ctx context.Context, in suite.Instance, w workspace) (ending, error)
}

// workspace is a folder for one run.
type workspace string

func (w workspace) result() string { return filepath.Join(string(w), "out.txt") }
func (w workspace) output() string { return filepath.Join(string(w), "output.log") }

// ending is how the processes of a run ended.
type ending struct {
	prepare, run proc.Exit
	keepLog      bool   // even if nothing went wrong
	warning      string // about the verdict
	failure      error  // what kept the processes from running to an end
}

// verifier returns what the options say to run, and the settings of its results.
func (o Options) verifier() (verifier, store.Settings, error) {
	settings := store.Settings{Timeout: o.Timeout.Seconds(), Memory: o.Memory, Threads: o.Threads, Certify: o.Certify}
	if o.Method != "auto" { // the default under its name
		settings.Method = o.Method
	}
	if o.Threads == 0 {
		settings.Jobs = o.Jobs // it decides each instance's share of the cores
	}
	if o.Tool != "" {
		t, err := o.tool()
		if err == nil {
			settings.Tool = filepath.Base(filepath.Dir(t.runScript))
			settings.Digest, err = digest(t.prepareScript, t.runScript)
		}
		return t, settings, err
	}
	if o.Install {
		return nil, settings, errors.New("--install goes with --tool")
	}
	program, err := exec.LookPath(cmp.Or(o.Executable, "deepmip"))
	if err != nil {
		return nil, settings, err
	}
	build, err := os.Stat(program)
	if err != nil {
		return nil, settings, err
	}
	settings.Tool = "deepmip"
	settings.Digest, err = digest(program)
	return o.builtin(program, build), settings, err
}

func digest(files ...string) (string, error) {
	hash := sha256.New()
	for _, file := range files {
		f, err := os.Open(file)
		if err != nil {
			return "", err
		}
		_, err = io.Copy(hash, f)
		if err = errors.Join(err, f.Close()); err != nil {
			return "", err
		}
	}
	return hex.EncodeToString(hash.Sum(nil)), nil
}

func limit(in suite.Instance) time.Duration {
	return time.Duration(in.Timeout*float64(time.Second)) + grace
}

func timeoutArg(in suite.Instance) string { return strconv.FormatFloat(in.Timeout, 'f', -1, 64) }

// builtin is `deepmip verify`.
type builtin struct {
	program   string
	build     os.FileInfo // the program as it was at the start
	flags     []string
	memory    int64
	certifies bool
}

func (o Options) builtin(program string, build os.FileInfo) builtin {
	b := builtin{program: program, build: build, memory: cmp.Or(o.Memory, o.memoryShare()), certifies: o.Certify}
	threads, memory := o.Threads, o.Memory
	if o.jobs() > 1 {
		threads = cmp.Or(threads, max(1, runtime.GOMAXPROCS(0)/o.jobs()))
		memory = cmp.Or(memory, b.memory/5*4)
	}
	if threads > 0 {
		b.flags = append(b.flags, "--threads", strconv.Itoa(threads))
	}
	if memory > 0 {
		b.flags = append(b.flags, "--memory", strconv.FormatInt(memory, 10))
	}
	if o.Method != "" {
		b.flags = append(b.flags, "--method", o.Method)
	}
	return b
}

func (b builtin) run(ctx context.Context, in suite.Instance, w workspace) (ending, error) {
	if now, err := os.Stat(b.program); err != nil || now.Size() != b.build.Size() || !now.ModTime().Equal(b.build.ModTime()) {
		return ending{}, fmt.Errorf("%s was changed during the batch: run a copy of it that stays as it is", b.program)
	}
	args := []string{b.program, "verify", in.Property, "--timeout", timeoutArg(in), "--result", w.result(), "--lenient"}
	args = append(args, networkFlags(in)...)
	if b.certifies {
		args = append(args, "--certificate", w.certificate())
	}
	steps := []proc.Step{{Args: append(args, b.flags...), Limit: limit(in)}}
	exits, err := proc.Run(ctx, proc.Job{Steps: steps, Output: w.output(), Memory: b.memory})
	if err != nil {
		return ending{}, err
	}
	end := ending{run: exits[0]}
	// After a refusal, such as of an operator, the result file says which kind it was. The log says why,
	// as it does for any other unknown.
	if word, _ := readAnswer(w); (end.run.Code == 0 || end.run.Code == 1) && (word == "unknown" || word == "error") {
		end.run.Code, end.keepLog = 0, true
	} else if word == "unsat" && strings.Contains(string(tail(w.output())), EmptyRegion) {
		end.warning = EmptyRegion
	}
	return end, nil
}

func networkFlags(in suite.Instance) (args []string) {
	for _, m := range in.Models {
		args = append(args, "--network", strings.TrimPrefix(m.Name+"="+m.Path, "="))
	}
	return args
}

// tool is another verifier, behind the competition's scripts.
type tool struct {
	prepareScript, runScript string
	memory                   int64
}

func (o Options) tool() (tool, error) {
	switch {
	case runtime.GOOS == "windows":
		return tool{}, errors.New("--tool runs shell scripts, so it needs Linux, WSL or macOS")
	case o.Threads != 0 || o.Method != "":
		return tool{}, errors.New("--threads and --method are for deepmip itself, and do not go with --tool")
	case o.Certify:
		return tool{}, errors.New("--certify is for deepmip itself, and does not go with --tool")
	}
	prepare, err := script(o.Tool, "prepare_instance.sh")
	if err != nil {
		return tool{}, err
	}
	run, err := script(o.Tool, "run_instance.sh")
	return tool{prepare, run, cmp.Or(o.Memory, o.memoryShare())}, err
}

func script(dir, name string) (string, error) {
	file := filepath.Join(dir, name)
	info, err := os.Stat(file)
	if err != nil {
		return "", fmt.Errorf("--tool needs the folder of a verifier's scripts: %w", err)
	}
	if info.Mode()&0o111 == 0 {
		return "", fmt.Errorf("%s is not executable: run chmod +x on it", file)
	}
	return filepath.Abs(file)
}

// install runs a tool's install script as the competition does: with bash, from its folder.
func install(ctx context.Context, dir string, log io.Writer) error {
	cmd := exec.CommandContext(ctx, "bash", "./install_tool.sh", "v1")
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, log, log, grace
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%s: %w", filepath.Join(dir, "install_tool.sh"), err)
	}
	return nil
}

func (t tool) run(ctx context.Context, in suite.Instance, w workspace) (ending, error) {
	end := ending{keepLog: true}
	var exits []proc.Exit
	if exits, end.failure = t.runScripts(ctx, in, w); len(exits) > 0 {
		end.prepare, end.run = exits[0], exits[len(exits)-1]
	}
	return end, nil
}

func (t tool) runScripts(ctx context.Context, in suite.Instance, w workspace) ([]proc.Exit, error) {
	var err error
	in = in.MapPaths(func(file string) string {
		if err == nil && strings.HasSuffix(file, ".gz") {
			file, err = unpack(file, string(w))
		}
		return file
	})
	if err != nil {
		return nil, err
	}
	// Through the shell, a script runs even without a #! line, as it does in the competition.
	command := func(script string, more ...string) []string {
		return append([]string{"/bin/sh", "-c", `exec "$0" "$@"`, script, "v1", in.Category, in.Networks(), in.Property}, more...)
	}
	return proc.RunTree(ctx, proc.Job{
		Steps: []proc.Step{
			{Args: command(t.prepareScript), Limit: prepareLimit},
			{Args: command(t.runScript, w.result(), timeoutArg(in)), Limit: limit(in)},
		},
		Dir: string(w), Output: w.output(), Memory: t.memory,
	})
}

// unpack gunzips a file to the same path below dir, for tools read meaning into paths.
func unpack(file, dir string) (string, error) {
	contents, err := textfile.Open(context.Background(), file)
	if err != nil {
		return "", err
	}
	defer contents.Close()
	target := filepath.Join(dir, strings.TrimSuffix(file, ".gz"))
	if err := os.MkdirAll(filepath.Dir(target), 0o777); err != nil {
		return "", err
	}
	plain, err := os.Create(target)
	if err != nil {
		return "", err
	}
	_, err = io.Copy(plain, contents.Reader())
	if err = errors.Join(err, plain.Close()); err != nil {
		return "", fmt.Errorf("%s: %w", file, err)
	}
	return target, nil
}

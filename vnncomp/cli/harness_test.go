//go:build unix

package cli

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// installed lays out the scripts and the program as a release does, and returns their folder.
func installed(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "the tool")
	err := errors.Join(os.MkdirAll(filepath.Join(dir, "bin"), 0o777), os.Symlink(must(os.Executable()), filepath.Join(dir, "bin", "deepmip")))
	for _, script := range []string{"install_tool.sh", "prepare_instance.sh", "run_instance.sh"} {
		err = errors.Join(err, os.Symlink(must(filepath.Abs("../../"+script)), filepath.Join(dir, script)))
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// harnessRun is a call of run_instance.sh from a folder of its own.
type harnessRun struct{ *process }

func newHarnessRun(t *testing.T, tool, model, query, timeout, flags string) harnessRun {
	p := newProcess(t, filepath.Join(tool, "run_instance.sh"), "v1", "category", model, query, "out.txt", timeout)
	p.Dir = filepath.Dir(save(t, "out.txt", "no_result_in_file\n"))
	p.Env = append(p.Env, "DEEPMIP_FLAGS="+flags)
	return harnessRun{p}
}

func (r harnessRun) expectResult(code int, word, stderr string) (witness string) {
	r.t.Helper()
	r.expect(code, "", stderr)
	got, witness, _ := strings.Cut(contents(filepath.Join(r.Dir, "out.txt")), "\n")
	if got != word {
		r.t.Errorf("%q wrote %q, want %q", r.Args, got, word)
	}
	return witness
}

func TestRunInstance(t *testing.T) {
	tool := installed(t)
	unsupported := save(t, "new.onnx", strings.ReplaceAll(contents(distance), "Relu", "Rolu"))
	for _, c := range []struct{ model, query, timeout, flags, word, stderr string }{
		{distance, holds, "300.0", "", "unsat", `^$`},
		{distance, violated, "300", "", "sat", `^$`},
		{distance, violated, "300", "--strict", "sat", `^$`},
		{distance, holds, "300", "--method deeppoly  --threads 1", "unknown", leftOpen},
		{"[('f', '" + distance + "')]", save(t, "v2.vnnlib", distanceV2), "300", "", "sat", `^$`},
		{unsupported, holds, "300", "", "unknown", `new\.onnx.*Rolu`},
		{"-absent.onnx", holds, "300", "", "error", `-absent\.onnx`},
		{distance, holds, "300", "--frobnicate", "error", `DEEPMIP_FLAGS.*--frobnicate`},
		{distance, holds, "soon", "", "error", `soon`},
	} {
		witness := newHarnessRun(t, tool, c.model, c.query, c.timeout, c.flags).expectResult(0, c.word, c.stderr)
		if c.word == "sat" {
			deepmip(t, "check", c.model, c.query, save(t, "witness", witness)).expect(0, `^strict\n`, `^$`)
		}
	}
}

func TestRunInstanceKeepsPathsRelative(t *testing.T) {
	run := newHarnessRun(t, installed(t), "a b.onnx", holds, "300", "")
	run.Dir = filepath.Dir(save(t, "a b.onnx", contents(distance)))
	run.expectResult(0, "unsat", `^$`)
}

// stuckQuery is a file that never ends, so that loading it blocks.
func stuckQuery(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "stuck.vnnlib")
	if err := syscall.Mkfifo(path, 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTimeoutWhileLoading(t *testing.T) {
	newHarnessRun(t, installed(t), distance, stuckQuery(t), "0.2", "").expectResult(0, "timeout", `^$`)
	deepmip(t, "verify", distance, stuckQuery(t), "--timeout", "0.1").expect(0, `^timed-out\n$`, `^$`)
	deepmip(t, "bounds", distance, stuckQuery(t), "--timeout", "0.1").expect(1, `^$`, "the time ran out")
}

func TestSignals(t *testing.T) {
	for _, c := range []struct {
		signal syscall.Signal
		code   int
		word   string
	}{
		{syscall.SIGTERM, 0, "timeout"},
		{syscall.SIGINT, 0, "timeout"},
		{syscall.SIGQUIT, 2, "error"}, // the runtime crashes, as after a panic
		{syscall.SIGKILL, -1, "error"},
	} {
		if c.signal == syscall.SIGQUIT && testing.Short() {
			continue // Go's runtime cannot print the stack of a thread that is inside the race detector
		}
		query := stuckQuery(t)
		run := newHarnessRun(t, installed(t), distance, query, "300", "")
		if err := run.Start(); err != nil {
			t.Fatal(err)
		}
		writer := must(os.OpenFile(query, os.O_WRONLY, 0)) // returns once the program is reading
		if err := run.Process.Signal(c.signal); err != nil {
			t.Fatal(err)
		}
		run.expectResult(c.code, c.word, "")
		writer.Close()
	}
}

func TestPrepareAndInstall(t *testing.T) {
	tool := installed(t)
	prepare, install := filepath.Join(tool, "prepare_instance.sh"), filepath.Join(tool, "install_tool.sh")
	newProcess(t, prepare, "v1", "category", "absent.onnx", "absent.vnnlib").expect(0, "", `^$`)
	newProcess(t, prepare, "v2", "category", "a.onnx", "b.vnnlib").expect(2, `^$`, "usage")
	// There is neither source nor a way to get HiGHS here, and neither is needed.
	newProcess(t, install, "v1").expect(0, "installed deepmip", "HiGHS is not installed")

	if err := os.Remove(filepath.Join(tool, "bin", "deepmip")); err != nil {
		t.Fatal(err)
	}
	newProcess(t, prepare, "v1", "category", distance, holds).expect(1, `^$`, "install_tool.sh")
	newProcess(t, install, "v1").expect(1, `^$`, "deepmip")
	newHarnessRun(t, tool, distance, holds, "300", "").expectResult(0, "error", "install_tool.sh")
}

// Stand-ins for go and curl play the machines whose Go is too old.
func TestInstallGetsGo(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("Go is downloaded only on Linux")
	}
	const shell = "#!/bin/sh\n"
	const build = `[ "$1" != build ] || echo "built by $0"`
	current := save(t, "go", shell+build)
	download := `cd "${0%/*}" && mkdir -p go/bin && cp "` + current + `" go/bin && tar -cz go`
	for _, c := range []struct {
		goScript, curlScript string
		code                 int
		stdout, stderr       string
	}{
		{`case $GOTOOLCHAIN in go1.*) ;; *) exit 1 ;; esac; ` + build, "exit 22", 0, `built by .*/\d+/go\n`, ""},
		{"exit 1", download, 0, `built by .*/go/bin/go\n`, ""},
		{"exit 1", "exit 22", 1, "", "cannot get Go"},
	} {
		tool := installed(t)
		if err := os.WriteFile(filepath.Join(tool, "go.mod"), nil, 0o666); err != nil {
			t.Fatal(err)
		}
		path := filepath.Dir(save(t, "go", shell+c.goScript)) + ":" + filepath.Dir(save(t, "curl", shell+c.curlScript))
		p := newProcess(t, filepath.Join(tool, "install_tool.sh"), "v1")
		p.Env = append(p.Env, "PATH="+path+":"+os.Getenv("PATH"), "GOTOOLCHAIN=local")
		p.expect(c.code, c.stdout, c.stderr)
	}
}

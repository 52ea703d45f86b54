package cli

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// The tests run the program as a user does. The test binary stands in for it when this is set.
const asProgram = "DEEPMIP_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		Main("1.2.3")
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func example(name string) string {
	return must(filepath.Abs(filepath.Join("..", "..", "examples", name)))
}

func contents(path string) string { return string(must(os.ReadFile(path))) }

// save writes a file in a new folder and returns its path.
func save(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o777); err != nil {
		t.Fatal(err)
	}
	return path
}

// process is a run of the program or of a script.
type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr strings.Builder
}

func newProcess(t *testing.T, program string, args ...string) *process {
	p := &process{Cmd: exec.CommandContext(t.Context(), program, args...), t: t}
	p.Env = append(os.Environ(), asProgram+"=1", "DEEPMIP_FLAGS=", "GORACE=atexit_sleep_ms=0")
	p.Stdout, p.Stderr = &p.stdout, &p.stderr
	return p
}

func deepmip(t *testing.T, args ...string) *process {
	return newProcess(t, must(os.Executable()), args...)
}

// expect runs the process to its end, checks its exit code and matches its output against
// regular expressions. It returns stdout.
func (p *process) expect(code int, stdout, stderr string) string {
	p.t.Helper()
	if p.Process == nil {
		if err := p.Start(); err != nil {
			p.t.Fatal(err)
		}
	}
	err := p.Wait()
	if p.ProcessState.ExitCode() != code ||
		!regexp.MustCompile(stdout).MatchString(p.stdout.String()) || !regexp.MustCompile(stderr).MatchString(p.stderr.String()) {
		p.t.Fatalf("%q ended with %v, want exit code %d\nstdout, to match %s:\n%s\nstderr, to match %s:\n%s",
			p.Args[1:], err, code, stdout, &p.stdout, stderr, &p.stderr)
	}
	return p.stdout.String()
}

// decode runs a process that must succeed, and reads its output as JSON.
func (p *process) decode(into any) {
	p.t.Helper()
	if err := json.Unmarshal([]byte(p.expect(0, "", "")), into); err != nil {
		p.t.Fatal(err)
	}
}

func TestIdentity(t *testing.T) {
	deepmip(t, "--name").expect(0, `^deepmip\n$`, `^$`)
	deepmip(t, "--version").expect(0, `^1\.2\.3\n$`, `^$`)
}

func TestHelpHasExamples(t *testing.T) {
	deepmip(t).expect(0, `Examples:`, `^$`)
	for _, command := range []string{"verify", "bounds", "robustness", "check", "inspect", "supports"} {
		deepmip(t, command, "--help").expect(0, `Examples?:\s+deepmip `+command, `^$`)
	}
}

func TestBadFlags(t *testing.T) {
	for _, flag := range []string{"--timeout=0", "--timeout=NaN", "--timeout=1m", "--method=crown", "--threads=-1", "--memory=4", "--frobnicate"} {
		name, _, _ := strings.Cut(flag, "=")
		deepmip(t, "verify", "a.onnx", "b.vnnlib", flag).expect(2, `^$`, `^deepmip: .*`+name+`.*\n$`)
	}
}

func TestProfile(t *testing.T) {
	profile := filepath.Join(t.TempDir(), "cpu.prof")
	profiled := func(path string) *process {
		p := deepmip(t, "--name")
		p.Env = append(p.Env, "DEEPMIP_PROFILE="+path)
		return p
	}
	for range 2 {
		profiled(profile).expect(0, "deepmip", `^$`)
	}
	profiled(save(t, "notes", "my notes")).expect(1, `^$`, "would overwrite")
	if !strings.HasPrefix(contents(profile), "\x1f\x8b") {
		t.Error("the profile is not a gzip file")
	}
}

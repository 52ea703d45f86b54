package proc

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func shellJob(t *testing.T, limit time.Duration, scripts ...string) Job {
	dir := t.TempDir()
	job := Job{Dir: dir, Output: filepath.Join(dir, "output")}
	for _, script := range scripts {
		job.Steps = append(job.Steps, Step{[]string{"/bin/sh", "-c", script}, limit})
	}
	return job
}

func alive(pid int) bool {
	parent, _ := stat(pid)
	return parent != 0
}

// stray leaves its session and its parent, ignores SIGTERM, and prints its number.
const stray = `(setsid sh -c 'trap "" TERM; echo $$ >pid; exec sleep 60' &); while [ ! -s pid ]; do sleep 0.01; done; cat pid`

func checkStrayIsGone(t *testing.T, job Job) {
	t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(fixture.Read(t, job.Dir, "pid")))
	if err != nil || alive(pid) {
		t.Errorf("process %d was left behind (%v)", pid, err)
	}
}

func TestATreeIsEndedAfterItsLastStepAndNothingElseIs(t *testing.T) {
	bystander := exec.Command("sleep", "60")
	fixture.Must(t, bystander.Start())
	job := shellJob(t, time.Minute, stray, `kill -0 "$(cat pid)" && exit 7`, "echo not reached")
	exits, err := RunTree(t.Context(), job)
	if err != nil || len(exits) != 2 || exits[1].Code != 7 {
		t.Errorf("got %+v, %v", exits, err)
	}
	checkStrayIsGone(t, job)
	fixture.Must(t, bystander.Process.Signal(os.Interrupt))
	fixture.Fails(t, bystander.Wait(), "interrupt") // and not "killed"
}

func TestCancellingEndsATree(t *testing.T) {
	job := shellJob(t, time.Minute, stray+"; sleep 60")
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		for data := []byte{}; len(data) == 0 && ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			data, _ = os.ReadFile(job.Output)
		}
		cancel()
	}()
	_, err := RunTree(ctx, job)
	fixture.Fails(t, err, "canceled")
	checkStrayIsGone(t, job)
}

func TestLimits(t *testing.T) {
	const hog = `x=0123456789; while :; do [ ${#x} -gt 60000000 ] || x=$x$x; done`
	for name, c := range map[string]struct {
		run    func(context.Context, Job) ([]Exit, error)
		script string
		limit  time.Duration
		want   Exit
	}{
		"time":             {Run, "sleep 60", 50 * time.Millisecond, Exit{Code: 143, TimedOut: true}},
		"SIGTERM ignored":  {Run, `trap "" TERM; sleep 60`, time.Second, Exit{Code: 137, TimedOut: true}},
		"memory":           {Run, hog, time.Minute, Exit{Code: 137, OutOfMemory: true}},
		"memory of a tree": {RunTree, "(" + hog + ") & wait", time.Minute, Exit{Code: 137, OutOfMemory: true}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			job := shellJob(t, c.limit, c.script)
			job.Memory = 50 << 20
			exits, err := c.run(t.Context(), job)
			fixture.Must(t, err)
			if exits[0].Elapsed = 0; exits[0] != c.want {
				t.Errorf("got %+v", exits[0])
			}
		})
	}
}

// Package proc runs programs under limits of time and memory, and leaves none of them behind.
package proc

import (
	"context"
	"os"
	"os/exec"
	"runtime"
	"time"
)

const (
	// killDelay is how long a program has between the request to end and the kill.
	killDelay = 2 * time.Second
	// watchInterval is how often memory is measured.
	watchInterval = 100 * time.Millisecond
)

// Step is a command and the time that it may take.
type Step struct {
	Args  []string
	Limit time.Duration
}

// Job is a series of steps, which stops at the first that fails.
type Job struct {
	Steps  []Step
	Dir    string // the working directory
	Output string // the file that receives what the steps print
	Memory int64  // resident bytes allowed, which only Linux enforces; 0 for no limit
}

// Exit says how a step ended.
type Exit struct {
	Code        int // as in a shell: 128 plus the number of a fatal signal
	Elapsed     time.Duration
	TimedOut    bool
	OutOfMemory bool
}

// Failed reports whether the step ended in any way but by itself and with success.
func (e Exit) Failed() bool { return e.Code != 0 || e.TimedOut || e.OutOfMemory }

// Run runs a job whose programs start no others. It returns an Exit for each step that began.
func Run(ctx context.Context, job Job) ([]Exit, error) {
	return run(ctx, job, resident, func(*os.Process) {})
}

func run(ctx context.Context, job Job, measure func(pid int) int64, started func(*os.Process)) ([]Exit, error) {
	output, err := os.Create(job.Output)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	// Linux ties a child's life to the thread that started it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var exits []Exit
	for _, step := range job.Steps {
		cmd := exec.Command(step.Args[0], step.Args[1:]...)
		cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = job.Dir, output, output, childAttributes()
		start := time.Now()
		if err := cmd.Start(); err != nil {
			return nil, err
		}
		started(cmd.Process)
		exit := watch(ctx, cmd, step.Limit, func() bool { return job.Memory > 0 && measure(cmd.Process.Pid) > job.Memory })
		exit.Elapsed = time.Since(start)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if exits = append(exits, exit); exit.Failed() {
			break
		}
	}
	return exits, nil
}

// watch waits for a started command, and ends it when it passes a limit.
func watch(ctx context.Context, cmd *exec.Cmd, limit time.Duration, tooLarge func() bool) Exit {
	done := make(chan struct{})
	go func() {
		_ = cmd.Wait() // the state says how it ended
		close(done)
	}()
	deadline, tick := time.NewTimer(limit), time.NewTicker(watchInterval)
	defer deadline.Stop()
	defer tick.Stop()
	var exit Exit
	for cancelled := ctx.Done(); ; {
		select {
		case <-done:
			exit.Code = exitCode(cmd.ProcessState)
			return exit
		case <-cancelled:
			cancelled = nil
			kill(cmd.Process)
		case <-deadline.C:
			if exit.TimedOut {
				kill(cmd.Process)
			} else {
				exit.TimedOut = true
				terminate(cmd.Process)
				deadline.Reset(killDelay)
			}
		case <-tick.C:
			if tooLarge() {
				exit.OutOfMemory = true
				kill(cmd.Process)
			}
		}
	}
}

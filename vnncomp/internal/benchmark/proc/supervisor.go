package proc

// A verifier's scripts start servers and workers, which may leave their process group and
// outlive their parents. So such a job runs under a supervisor: a second copy of this program, to
// which Linux hands every orphan below it. The supervisor's descendants are then exactly the job's
// processes. It ends them when the job is over or its standard input closes, and that happens
// even if the batch is killed.

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// supervisorName is the value of os.Args[0] that makes this program a supervisor.
const supervisorName = "deepmip-supervisor"

func init() {
	if len(os.Args) == 1 && os.Args[0] == supervisorName {
		if err := supervise(os.Stdin, os.Stdout); err != nil {
			fmt.Fprint(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// RunTree is Run for programs that start others. What one step leaves running stays for the
// next, counts towards the memory limit, and is ended after the last.
func RunTree(ctx context.Context, job Job) ([]Exit, error) {
	self, err := executable()
	if err != nil {
		return nil, err
	}
	var report, complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, self)
	cmd.Args[0], cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = supervisorName, &report, &complaint, ownGroup()
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	cmd.Cancel = lifeline.Close
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	_ = json.NewEncoder(lifeline).Encode(job) // if the supervisor is gone, Wait says why
	if err := cmd.Wait(); err != nil {
		if complaint.Len() > 0 {
			err = fmt.Errorf("%s", &complaint)
		}
		return nil, err
	}
	var exits []Exit
	return exits, json.Unmarshal(report.Bytes(), &exits)
}

func supervise(lifeline io.Reader, report io.Writer) error {
	var job Job
	if err := json.NewDecoder(lifeline).Decode(&job); err != nil {
		return err
	}
	if err := adoptOrphans(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, lifeline) // it ends, one way or another, when the batch lets go
		cancel()
	}()
	var leaders []*os.Process
	exits, err := run(ctx, job, func(int) int64 { return residentBelow() }, func(p *os.Process) { leaders = append(leaders, p) })
	sweep(leaders)
	if err != nil {
		return err
	}
	return json.NewEncoder(report).Encode(exits)
}

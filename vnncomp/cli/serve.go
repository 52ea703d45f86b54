package cli

// "deepmip serve" runs ordinary commands one after another, and keeps the models that they load. It serves the
// Python package, and is no interface of its own.
//
// Its stdin is a stream of requests in JSON. The command prints what it always does. Then stdout gets a NUL, the
// exit code, and a newline. The process ends with its stdin, so it never outlives its caller.

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"sync/atomic"
	"time"

	"deepmip/vnncomp/internal/verify/instance"
)

// request is a command line, and the working directory to run it in. These are bytes, since a path need not be text.
type request struct {
	Args [][]byte `json:"args"`
	Dir  []byte   `json:"dir"`
	// Query, if set, is the text of the command's query. To write and remove a file takes longer than a small proof.
	Query string `json:"query"`
}

const (
	// lastWords is how long a command has to finish its files once the caller has gone.
	lastWords = 2 * time.Second
	// A terminal sends Ctrl-C to this process too, and it may arrive just after the caller has handled it and
	// made a new request. So it ends only a command that has run for leastInterrupted.
	leastInterrupted = 100 * time.Millisecond
	// After idleTime without a request, the memory of the last command goes back to the system.
	idleTime = time.Second
)

// server is the state of "deepmip serve".
type server struct {
	version string
	models  instance.Cache
	began   atomic.Pointer[time.Time] // when the running command did; nil between commands
}

func serve(ctx context.Context, version string) int {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s := &server{version: version}
	s.onInterrupt(stop)
	requests := make(chan request)
	go func() {
		readRequests(requests)
		stop()
		time.AfterFunc(lastWords, func() { os.Exit(exitFailure) })
	}()
	idle := time.AfterFunc(idleTime, debug.FreeOSMemory)
	for {
		select {
		case <-ctx.Done():
			return 0
		case r := <-requests:
			idle.Stop()
			code, reusable := s.run(ctx, r)
			if !reusable {
				return code
			}
			if _, err := fmt.Printf("\x00%d\n", code); err != nil {
				return exitFailure
			}
			idle.Reset(idleTime)
		}
	}
}

// readRequests returns when stdin ends, or holds something that is no request.
func readRequests(requests chan<- request) {
	for stdin := json.NewDecoder(os.Stdin); ; {
		var r request
		if stdin.Decode(&r) != nil {
			return
		}
		requests <- r
	}
}

// onInterrupt calls stop at a Ctrl-C that is meant for the running command.
func (s *server) onInterrupt(stop func()) {
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt)
	go func() {
		for range interrupts {
			if began := s.began.Load(); began != nil && time.Since(*began) >= leastInterrupted {
				stop()
			}
		}
	}()
}

// run runs one command. If that was cut short, some of its work may still be going on. The process is then not
// reusable, and ends with the command's exit code as any other process would.
func (s *server) run(ctx context.Context, r request) (code int, reusable bool) {
	if err := os.Chdir(string(r.Dir)); err != nil {
		return fail(err), true
	}
	defer func() { _ = os.Chdir(string(os.PathSeparator)) }() // a folder that is in use cannot be removed on Windows
	started = time.Now()
	s.began.Store(new(started))
	defer s.began.Store(nil)
	givenMemory.Store(0)
	ctx, cancel := context.WithCancel(s.models.Begin(ctx))
	defer cancel()
	ctx = instance.WithQuery(guardMemory(ctx), r.Query)
	var args []string
	for _, arg := range r.Args {
		args = append(args, string(arg))
	}
	code = dispatch(ctx, s.version, args)
	return code, ctx.Err() == nil && !abandoned.Load()
}

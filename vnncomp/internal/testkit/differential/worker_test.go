package differential

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// Trials run in a worker, which is a second process of this test. onnxruntime's optimiser crashes on
// a few valid models, and a panic in one of the engine's goroutines cannot be recovered. Either then
// costs one seed, and not the run.

var workerFolder = flag.String("worker", "", "run the seeds on standard input in this folder; the test passes this to its worker")

func TestMain(m *testing.M) {
	flag.Parse()
	if *workerFolder == "" {
		os.Exit(m.Run())
	}
	if err := serve(os.Stdin, os.Stdout, *workerFolder); !errors.Is(err, io.EOF) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// serve answers each seed twice: with why onnxruntime cannot run its model, which is empty if it can,
// and in that case with the outcome of the trial.
func serve(requests io.Reader, replies io.Writer, folder string) error {
	draw, err := chosenSource(folder)
	if err != nil {
		return err
	}
	in, out := gob.NewDecoder(requests), gob.NewEncoder(replies)
	for {
		var seed uint64
		if err := in.Decode(&seed); err != nil {
			return err
		}
		t := newTrial(seed, draw)
		if err := t.start(folder); err != nil {
			return err
		}
		if notRun := t.sample(); notRun != nil {
			err = out.Encode(notRun.Error())
		} else {
			err = errors.Join(out.Encode(""), out.Encode(t.run(context.Background())))
		}
		if err != nil {
			return err
		}
	}
}

// worker is the test's end of that process. It starts one when it is first needed, and after each crash.
type worker struct {
	t        *testing.T
	process  *exec.Cmd
	stderr   bytes.Buffer
	input    io.Closer
	requests *gob.Encoder
	replies  *gob.Decoder
}

func (w *worker) start() {
	command := slices.Concat(strings.Fields(*launcher), os.Args, []string{"-worker", w.t.TempDir()})
	w.process = exec.CommandContext(w.t.Context(), command[0], command[1:]...)
	w.stderr.Reset()
	w.process.Stderr = &w.stderr
	input, err := w.process.StdinPipe()
	fixture.Must(w.t, err)
	output, err := w.process.StdoutPipe()
	fixture.Must(w.t, err)
	fixture.Must(w.t, w.process.Start())
	w.input, w.requests, w.replies = input, gob.NewEncoder(input), gob.NewDecoder(output)
}

// stop ends the process, and returns how it ended and what it printed.
func (w *worker) stop() string {
	if w.process == nil {
		return ""
	}
	w.input.Close()
	err := w.process.Wait()
	w.process = nil
	return fmt.Sprintf("%v\n%s", err, &w.stderr)
}

func (w *worker) try(seed uint64) (o outcome) {
	if w.process == nil {
		w.start()
	}
	if errors.Join(w.requests.Encode(seed), w.replies.Decode(&o.NotRun)) != nil {
		printed := w.stop()
		if !strings.Contains(printed, "signal arrived during cgo execution") && !strings.Contains(printed, "SIGABRT") {
			w.t.Fatalf("seed %d: the worker ended outside onnxruntime: %s", seed, printed)
		}
		return outcome{NotRun: "onnxruntime crashes"}
	}
	if o.NotRun == "" && w.replies.Decode(&o) != nil {
		return outcome{Faults: []fault{{Kind: "a crash", Detail: w.stop()}}}
	}
	return o
}

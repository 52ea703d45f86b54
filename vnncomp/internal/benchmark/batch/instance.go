package batch

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

const (
	// maxLog is how much is kept of the end of a run's output.
	maxLog = 1 << 20
	// signalLag is how much later than a verifier the batch may get a signal meant for both.
	signalLag = 300 * time.Millisecond
)

// attempt is the whole result of a run.
type attempt struct {
	suite.Outcome
	witness, log []byte
	problem      string // for people, if the word does not say it all
	signalled    bool   // it looks as if it was ended from outside
}

// runEntry runs an instance and stores its row. Whatever goes wrong with the instance becomes
// its row and the returned problem; an error is a reason to stop the batch.
func runEntry(ctx context.Context, s *store.Store, v verifier, e *store.Entry) (problem string, err error) {
	in, missing := e.Located()
	if missing != nil {
		a := errorRow(missing, false)
		if err := s.AttachCertificate(e, nil, store.Checked{}); err != nil {
			return "", err
		}
		return a.problem, a.record(s, e)
	}
	scratch, err := filepath.Abs(s.Scratch())
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(scratch, "")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(dir)
	end, err := v.run(ctx, in, workspace(dir))
	if err != nil {
		return "", err
	}
	a := end.conclude(workspace(dir), in.Timeout)
	// A scheduler or a shutdown signals every process. The run that this cut short has no result.
	if (ctx.Err() != nil || a.signalled && interrupted(ctx)) && !a.Class().Decided() {
		return "", ctx.Err()
	}
	if a.Class() != suite.Unsat && mentionsFullDisk(string(a.log)) {
		return "", fmt.Errorf("the run of %v found no space left on device", e.Key())
	}
	if err := certify(ctx, s, v, e, workspace(dir), &a); err != nil {
		return "", err
	}
	return a.problem, a.record(s, e)
}

// record finishes an entry with the attempt.
func (a attempt) record(s *store.Store, e *store.Entry) error {
	if err := s.Attach(e, a.witness, a.log); err != nil {
		return err
	}
	return s.Record(e, a.Outcome)
}

// conclude gives a run its word, and the log and the problem that go with it.
func (end ending) conclude(w workspace, timeout float64) attempt {
	if end.failure != nil {
		return errorRow(end.failure, true)
	}
	a := end.interpret(w, timeout)
	a.problem = cmp.Or(a.problem, end.warning)
	if end.keepLog || end.run.Failed() || a.problem != "" {
		a.log = tail(w.output())
	}
	if a.problem != "" {
		a.log = fmt.Appendf(a.log, "\ndeepmip batch: %s\n", a.problem)
	} else if class := a.Class(); class == suite.Error || class == suite.Unknown {
		a.problem = lastLine(a.log)
	}
	return a
}

// errorRow is the attempt of an instance that could not be run.
func errorRow(cause error, signalled bool) attempt {
	out := suite.Outcome{Word: "error", Seconds: -1}
	return attempt{Outcome: out, log: fmt.Appendln(nil, cause), problem: cause.Error(), signalled: signalled}
}

// interpret gives a run the word that the competition's harness would.
func (end ending) interpret(w workspace, timeout float64) attempt {
	a := attempt{Outcome: suite.Outcome{Prepare: end.prepare.Elapsed.Seconds(), Seconds: end.run.Elapsed.Seconds()}}
	last := end.run
	if end.prepare.Failed() {
		last, a.Seconds = end.prepare, -1
	}
	switch {
	case end.prepare.TimedOut:
		a.Word = "prepare_instance_timeout"
	case end.prepare.Failed():
		a.Word = fmt.Sprint("prepare_instance_error_", last.Code)
	case last.TimedOut:
		a.Word = "run_instance_timeout"
	case last.Failed():
		a.Word = fmt.Sprint("error_exit_code_", last.Code)
	default:
		a.Word, a.witness = readAnswer(w)
	}
	class, known := suite.Classify(a.Word)
	switch {
	case last.OutOfMemory:
		a.problem = "killed at the memory limit"
	case !known:
		a.Word, a.problem = "error", fmt.Sprintf("the result file starts with %.80q, which is no result", a.Word)
	case class.Decided() && a.Seconds > timeout:
		a.Word, a.problem = "timeout", fmt.Sprintf("%s came after the timeout of %g s", a.Word, timeout)
	case !last.TimedOut:
		early := a.Seconds < timeout-min(0.4*timeout, 2)
		a.signalled = last.Code > 128 || class == suite.Timeout && early
	}
	if a.Class() != suite.Sat {
		a.witness = nil
	}
	return a
}

// readAnswer splits a result file into its word and its witness.
func readAnswer(w workspace) (word string, witness []byte) {
	data, _ := os.ReadFile(w.result()) // no file is no result
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	line, witness, _ := bytes.Cut(data, []byte("\n"))
	if open := bytes.IndexByte(line, '('); open >= 0 { // some tools start the witness on the same line
		line, witness = line[:open], data[open:]
	}
	if word = strings.Join(strings.Fields(strings.ToValidUTF8(string(line), "?")), ""); word == "" {
		word = "no_result_in_file"
	}
	return word, witness
}

// tail returns the end of a file, or as much of that as can be read.
func tail(file string) []byte {
	f, err := os.Open(file)
	if err != nil {
		return nil
	}
	defer f.Close()
	_, _ = f.Seek(-maxLog, io.SeekEnd) // this fails on a short file, which is then read from its start
	data, _ := io.ReadAll(io.LimitReader(f, maxLog))
	return data
}

func lastLine(text []byte) string {
	text = bytes.TrimSpace(text)
	return fmt.Sprintf("%.300s", text[bytes.LastIndexByte(text, '\n')+1:])
}

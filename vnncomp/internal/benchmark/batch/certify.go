package batch

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"time"

	"deepmip/vnncomp/internal/benchmark/proc"
	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

// A check may take this many times an instance's timeout, and a minute.
const checkFactor = 40

func (w workspace) certificate() string { return filepath.Join(string(w), "proof.cert") }
func (w workspace) checkOutput() string { return filepath.Join(string(w), "check.log") }

// check runs `deepmip check` on the certificate of an unsat, in a process of its own.
func (b builtin) check(ctx context.Context, in suite.Instance, w workspace) (certificate []byte, checked store.Checked, err error) {
	certificate, err = os.ReadFile(w.certificate())
	if os.IsNotExist(err) {
		_, reason, _ := strings.Cut(string(tail(w.output())), "no certificate, because ")
		reason, _, _ = strings.Cut(reason, "\n")
		return nil, store.Checked{Grade: store.Absent, Reason: reason}, nil
	}
	if err != nil {
		return nil, checked, err
	}
	args := append([]string{b.program, "check", "--json", in.Property, w.certificate()}, networkFlags(in)...)
	steps := []proc.Step{{Args: args, Limit: time.Minute + checkFactor*min(limit(in), 24*time.Hour)}}
	exits, err := proc.Run(ctx, proc.Job{Steps: steps, Output: w.checkOutput(), Memory: b.memory})
	if err != nil {
		return nil, checked, err
	}
	switch output := tail(w.checkOutput()); {
	case exits[0].TimedOut:
		checked = store.Checked{Grade: store.Unchecked, Reason: "the check ran out of time"}
	case exits[0].OutOfMemory:
		checked = store.Checked{Grade: store.Unchecked, Reason: "the check was killed at the memory limit"}
	case json.Unmarshal(output, &checked) != nil:
		checked = store.Checked{Grade: store.Unchecked, Reason: lastLine(output)}
	}
	checked.Seconds, checked.Bytes = exits[0].Elapsed.Seconds(), len(certificate)
	return certificate, checked, nil
}

// certify checks the certificate of an attempt, if the verifier was to write one, and stores both.
func certify(ctx context.Context, s *store.Store, v verifier, e *store.Entry, w workspace, a *attempt) error {
	b, ok := v.(builtin)
	if !ok || !b.certifies || a.Class() != suite.Unsat {
		return s.AttachCertificate(e, nil, store.Checked{})
	}
	in, err := e.Located()
	if err != nil {
		return err
	}
	certificate, checked, err := b.check(ctx, in, w)
	switch {
	case err != nil:
		return err
	case checked.Grade == store.Unchecked && interrupted(ctx):
		return ctx.Err()
	case checked.Grade != store.Valid:
		a.problem = "the certificate is " + checked.Grade + ": " + checked.Reason
	}
	return s.AttachCertificate(e, certificate, checked)
}

// interrupted waits a moment for a signal that has ended a child to reach the batch too.
func interrupted(ctx context.Context) bool {
	select {
	case <-ctx.Done():
	case <-time.After(signalLag):
	}
	return ctx.Err() != nil
}

package engine

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/relax"
)

// lowered returns the certificate with a statement that speaks of a lower level.
func (c certified) lowered(t testing.TB, level float64) record.File {
	t.Helper()
	file, blocks := takenApart(t, c.certificate)
	inputs := len(c.Regions[0].Lower)
	stated, _, err := check.ReadStatement(file.Body, file.Weights, inputs)
	if err != nil {
		t.Fatal(err)
	}
	stated.Parts[0].Atoms[0][0].Offset += c.level - level
	file.Body, file.Weights = record.WriteStatement(stated, inputs)
	file.Body = append(file.Body, blocks...)
	return file
}

// The problems have witnesses, so no file may be valid. The body is packed here, since a checksum would stop every
// change of a packed one; FuzzRead in package record has those.
func FuzzCertificate(f *testing.F) {
	const mostMemory = 2 << 30 // for a statement and a proof, as docs/certificate-format.md promises
	var problems []Problem
	for i, p := range []Problem{
		chain(1, relax.ReLU, 1, 2, 3, 2), chain(1, relax.ReLU, 0.5, 17, 3), chain(3, relax.ReLU, 1, 1, 4), chain(2, relax.Sigmoid, 2, 2, 2),
	} {
		c := certifyNarrowly(f, p, 0.05)
		problems = append(problems, reaching(p, c.top-1e-9))
		file := c.lowered(f, c.top-1e-9)
		_, err := Check(f.Context(), problems[i], bytes.NewReader(file.Pack()))
		if r, ok := errors.AsType[*Rejection](err); !ok || !strings.Contains(r.Reason, "still open") {
			f.Fatalf("seed %d must get as far as its proof, and gives %v", i, err)
		}
		f.Add(uint8(i), file.Weights, file.Body)
	}
	f.Fuzz(func(t *testing.T, which uint8, weights, body []byte) {
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(mostMemory / 2)) // so that garbage does not count
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)   // a check that ignores this is reported as hung
		defer cancel()
		var before, memory runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Check(ctx, problems[int(which)%len(problems)], bytes.NewReader(record.File{Weights: weights, Body: body}.Pack()))
		if _, rejected := errors.AsType[*Rejection](err); !rejected && !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v for a false claim", err)
		}
		if runtime.ReadMemStats(&memory); memory.Sys > max(mostMemory, before.Sys) {
			t.Errorf("the process has grown to %d MiB", memory.Sys>>20)
		}
	})
}

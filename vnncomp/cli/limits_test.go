package cli

import (
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"time"
)

func TestByteSize(t *testing.T) {
	for text, want := range map[string]byteSize{
		"500M": 500 << 20, "1.5GiB": 3 << 29, "4gb": 4 << 30, "2 G": 2 << 30, "2097152": 2 << 20,
		"": 0, "G": 0, "-1G": 0, "512": 0, "NaNG": 0, "4X": 0, "1e30": 0,
	} {
		var got byteSize
		if err := got.UnmarshalText([]byte(text)); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
}

func TestSmallHeapIsNotCollected(t *testing.T) {
	runtime.GC()
	keepHeadroom(128 << 20)
	var before, after debug.GCStats
	debug.ReadGCStats(&before)
	for size := range 64 {
		runtime.KeepAlive(make([]byte, 1<<20+size))
	}
	if debug.ReadGCStats(&after); after.NumGC != before.NumGC {
		t.Errorf("64 MB of garbage took %d collections", after.NumGC-before.NumGC)
	}
}

func TestLimitLeavesAMargin(t *testing.T) {
	ctx, cancel := withLimit(t.Context(), timeLimit(time.Hour))
	defer cancel()
	if deadline, _ := ctx.Deadline(); deadline.Sub(started) != time.Hour-time.Second {
		t.Errorf("the deadline is %v after the start", deadline.Sub(started))
	}
	if got := margin(time.Second / 2); got != 150*time.Millisecond {
		t.Errorf("half a second has the margin %v", got)
	}
}

func TestAwaitAbandonsWork(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := await(ctx, func() (int, error) {
		cancel()
		<-t.Context().Done()
		return 1, nil
	})
	if !errors.As(err, new(stopped)) {
		t.Errorf("got %v", err)
	}
}

func TestAwaitReportsAPanic(t *testing.T) {
	_, err := await(t.Context(), func() (int, error) { panic("a bug") })
	if err == nil || !strings.Contains(err.Error(), "a bug") || errorWord(err) != "error" {
		t.Errorf("got %v", err)
	}
}

func TestGuard(t *testing.T) {
	const mib = 1 << 20
	for name, c := range map[string]struct {
		given                int64
		system, now, cleaned usage
		refusedAt            int64
	}{
		"within --memory":      {300 * mib, usage{unlimited, unlimited}, usage{270 * mib, 900 * mib}, usage{}, 0},
		"garbage":              {300 * mib, usage{unlimited, unlimited}, usage{295 * mib, 0}, usage{200 * mib, 0}, 0},
		"at --memory":          {300 * mib, usage{unlimited, unlimited}, usage{295 * mib, 0}, usage{290 * mib, 0}, 300 * mib},
		"a tiny --memory":      {mib, usage{unlimited, unlimited}, usage{40 * mib, 0}, usage{}, 0},
		"at the cgroup's":      {4096 * mib, usage{500 * mib, unlimited}, usage{490 * mib, 0}, usage{490 * mib, 0}, 500 * mib},
		"untouched, at ulimit": {0, usage{unlimited, 1000 * mib}, usage{50 * mib, 950 * mib}, usage{}, 1000 * mib},
	} {
		g := guard{system: c.system, measure: func() usage { return c.now }, collect: func() { c.now = c.cleaned }}
		room, err := g.check(c.given)
		if refusal, _ := errors.AsType[exhausted](err); refusal.limit != c.refusedAt || (room > 0) != (err == nil) {
			t.Errorf("%s: room for %d bytes, %v", name, room, err)
		}
	}
}

func TestExhaustionIsNoTimeout(t *testing.T) {
	ctx, refuse := context.WithCancelCause(t.Context())
	ctx, cancel := withLimit(ctx, timeLimit(time.Hour))
	defer cancel()
	_, err := await(ctx, func() (int, error) {
		refuse(exhausted{300 << 20})
		<-t.Context().Done()
		return 1, nil
	})
	if errors.As(err, new(stopped)) || errorWord(err) != "unknown" || !strings.Contains(err.Error(), "300 MiB") {
		t.Errorf("got %v", err)
	}
}

func TestLimitsEndTheWaitForInterruptibleWork(t *testing.T) {
	for _, cause := range []error{context.DeadlineExceeded, exhausted{300 << 20}} {
		ctx, stop := context.WithCancelCause(t.Context())
		waiting, cancel := withoutSignals(ctx)
		stop(cause)
		if <-waiting.Done(); !errors.Is(context.Cause(waiting), cause) {
			t.Errorf("got %v, want %v", context.Cause(waiting), cause)
		}
		cancel()
	}
}

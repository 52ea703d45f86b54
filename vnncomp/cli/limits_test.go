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

func TestHeldMemoryWhileTheHeapGrows(t *testing.T) {
	const size = 512 << 20
	before := heldMemory()
	grown := make(chan []byte, 1)
	go func() { grown <- make([]byte, size) }()
	for len(grown) == 0 {
		if held := heldMemory(); held > before+2*size {
			t.Fatalf("%d bytes are held, after %d", held, before)
		}
	}
	if held := heldMemory(); held < size {
		t.Errorf("only %d bytes are held", held)
	}
	runtime.KeepAlive(<-grown)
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

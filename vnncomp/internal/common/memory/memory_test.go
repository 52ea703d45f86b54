package memory

import (
	"errors"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
)

func TestExpect(t *testing.T) {
	if err := Expect(1<<40, "a test"); err != nil {
		t.Errorf("with no limit: %v", err)
	}
	debug.FreeOSMemory()
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(Held() + 100<<20))
	kept := make([]byte, 64<<20)
	if err := Expect(64<<20, "a test"); !errors.Is(err, errors.ErrUnsupported) || !strings.HasPrefix(err.Error(), "a test needs 64 MiB") {
		t.Errorf("beside live memory: %v", err)
	}
	runtime.KeepAlive(kept)
	if err := Expect(64<<20, "a test"); err != nil {
		t.Errorf("beside garbage: %v", err)
	}
}

func TestHeldWhileTheHeapGrows(t *testing.T) {
	const size = 512 << 20
	before := Held()
	grown := make(chan []byte, 1)
	go func() { grown <- make([]byte, size) }()
	for len(grown) == 0 {
		if held := Held(); held > before+2*size {
			t.Fatalf("%d bytes are held, after %d", held, before)
		}
	}
	if held := Held(); held < size {
		t.Errorf("only %d bytes are held", held)
	}
	runtime.KeepAlive(<-grown)
}

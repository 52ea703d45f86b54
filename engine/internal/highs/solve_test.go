//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package highs

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"
)

func TestSearchAvoidsTheWorkingDirectory(t *testing.T) {
	work, modules := t.TempDir(), t.TempDir()
	t.Chdir(work)
	t.Setenv(pathVariable, "")
	t.Setenv("LD_LIBRARY_PATH", ":.:lib:"+modules)
	t.Setenv("DYLD_LIBRARY_PATH", ":.:lib:"+modules)
	paths, err := candidates()
	if err != nil || filepath.Dir(paths[0]) != programDir() || filepath.Dir(paths[2]) != modules {
		t.Fatalf("the candidates are %v, with error %v", paths, err)
	}
	for _, path := range paths {
		if !filepath.IsAbs(path) || strings.HasPrefix(path, work) {
			t.Errorf("%s depends on the working directory", path)
		}
	}
}

func TestOpenSaysHowToGetTheLibrary(t *testing.T) {
	junk := filepath.Join(t.TempDir(), "junk")
	if err := os.WriteFile(junk, []byte("not a library"), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{junk: junk, junk + ".absent": junk + ".absent", t.TempDir(): "cannot find"} {
		t.Setenv(pathVariable, path)
		if _, err := Open(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "scripts/install-highs.sh") {
			t.Errorf("with %s the error is %v", path, err)
		}
	}
}

// The solve is held inside a callback until Maximize has returned, and must then wind down by itself.
func TestOverrunIsAbandoned(t *testing.T) {
	base := library(t).solver.(*api)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	release, destroyed := make(chan struct{}), make(chan struct{})
	slow, bounds := *base, 0
	slow.callbackItem = func(out unsafe.Pointer, name string) unsafe.Pointer {
		item := base.callbackItem(out, name)
		if finite(*(*float64)(item)) {
			if bounds++; bounds == 2 {
				cancel()
				<-release
			}
		}
		return item
	}
	slow.destroy = func(h uintptr) {
		base.destroy(h)
		close(destroyed)
	}
	p := randomShallow(rand.New(rand.NewPCG(2, 1)), 15, 30)
	best := (&Library{base}).Maximize(ctx, p, optimum)
	if got := (&Library{&slow}).Maximize(ctx, p, optimum); !(best < got && got < inf) {
		t.Errorf("the bound is %v, and the maximum %v", got, best)
	}
	clear(p.W)
	close(release)
	<-destroyed
}

func TestOnlyLimitsAndOptimalityProveBounds(t *testing.T) {
	mock := *library(t).solver.(*api)
	p := randomShallow(rand.New(rand.NewPCG(4, 1)), 3, 6)
	for status := range int32(24) {
		mock.modelStatus = func(uintptr) int32 { return status }
		want := status == 7 || status == 13 || status == 14 || status == 16 || status == 17
		if got := (&Library{&mock}).Maximize(t.Context(), p, optimum); finite(got) != want {
			t.Errorf("status %d gives %v", status, got)
		}
	}
}

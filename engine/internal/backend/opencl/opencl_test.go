package opencl

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func open(t *testing.T) *Device {
	t.Helper()
	devices, err := List()
	if err != nil {
		t.Skip(err)
	}
	d, err := Open(devices[0])
	if err != nil {
		t.Fatal(err)
	}
	return d
}

const scaleSource = `kernel void scale(global int *x, int n, float factor) {
	if (get_global_id(0) < n) x[get_global_id(1) * n + get_global_id(0)] *= (int)factor;
}`

func build(t *testing.T, d *Device) *Program {
	t.Helper()
	p, err := d.Build(scaleSource)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

func TestTheCacheServesAProgramUnlessItIsDamaged(t *testing.T) {
	d := open(t)
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("HOME", t.TempDir())
	for round, cached := range []bool{false, true, false} {
		p := build(t, d)
		q, words := p.NewQueue(), []uint32{1, 2, 3, 4, 5, 6}
		var b Buffer
		q.Write(&b, words)
		q.Launch("scale", 3, 2, &b, 3, float32(2))
		q.Read(&b, words)
		q.Close()
		if q.Err() != nil || p.cached != cached || !slices.Equal(words, []uint32{2, 4, 6, 8, 10, 12}) || q.Transfers != 2 {
			t.Fatalf("round %d: got %v in %d transfers, cached %v, error %v", round, words, q.Transfers, p.cached, q.Err())
		}
		if cached {
			if err := os.Truncate(d.cachePath(scaleSource), 100); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestFaultsAreErrors(t *testing.T) {
	d := open(t)
	if _, err := d.Build("kernel void f(void) { misspelt(); }"); err == nil || !strings.Contains(err.Error(), "misspelt") {
		t.Errorf("a program that does not compile gives %v", err)
	}
	p := build(t, d)
	for want, fault := range map[string]func(*Queue){
		"no such kernel":  func(q *Queue) { q.Launch("absent", 1, 1) },
		"cannot allocate": func(q *Queue) { q.Reserve(new(Buffer), int(d.Memory)) },
	} {
		q := p.NewQueue()
		fault(q)
		q.Write(new(Buffer), []uint32{1})
		if err := q.Err(); err == nil || !strings.Contains(err.Error(), want) || q.Transfers > 0 {
			t.Errorf("got %v and %d transfers, want %q and none", err, q.Transfers, want)
		}
		q.Close()
	}
}

func TestTheSelfTestRefusesLooseArithmetic(t *testing.T) {
	d := open(t)
	for right, wrong := range map[string]string{
		"r[1] = a * b":     "r[1] = as_float(as_int(a) & ~15) * b",
		"(a + b) - b":      "a",
		"r[3] = a * b + c": "r[3] = fma(a, b, c)",
		"isfinite(a)":      "!isinf(a)",
	} {
		if err := d.testArithmetic(strings.Replace(arithmeticSource, right, wrong, 1)); err == nil || !strings.Contains(err.Error(), "unfit") {
			t.Errorf("with %s for %s: got %v", wrong, right, err)
		}
	}
}

package instance

import (
	"math"
	"os"
	"path/filepath"
	"testing"
)

func TestWriteTensors(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "assignment")
	if err := loadDoubling(t, equalNetworks).WriteTensors(dir, []float64{0, 0, 1, -2}, make([]float64, 4)); err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile(filepath.Join(dir, "A.pb"))
	if want := "\x08\x02\x10\x01\x42\x01A\x4a\x08\x00\x00\x80\x3f\x00\x00\x00\xc0"; err != nil || string(got) != want {
		t.Errorf("got %q, %v, want %q", got, err, want)
	}
	if files, _ := os.ReadDir(dir); len(files) != 4 {
		t.Errorf("got %v, want four files", files)
	}
}

func TestFloat16Bits(t *testing.T) {
	for v, want := range map[float64]uint64{
		0: 0, 1: 0x3c00, -2: 0xc000, 0.1: 0x2e66, 1 + 0x1p-11: 0x3c00, 65519: 0x7bff, 65520: 0x7c00,
		0x1p-24: 1, 0x1p-25: 0, 0x3p-25: 2, math.Inf(-1): 0xfc00,
	} {
		if got := float16Bits(v); got != want {
			t.Errorf("%v: got %#x, want %#x", v, got, want)
		}
	}
}

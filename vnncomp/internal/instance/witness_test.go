package instance

import (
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

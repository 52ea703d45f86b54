package instance

import (
	"os"
	"path/filepath"
	"testing"

	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/testkit/fixture"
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

func TestReserveTensors(t *testing.T) {
	in := loadDoubling(t, equalNetworks)
	dir := fixture.Tree(t, map[string]string{"other.pb": "theirs"})
	fixture.Must(t, in.WriteTensors(dir, make([]float64, 4), make([]float64, 4)))
	fixture.Must(t, in.ReserveTensors(t.Context(), &outfile.Guard{}, dir))
	if files, _ := os.ReadDir(dir); len(files) != 1 || files[0].Name() != "other.pb" {
		t.Errorf("got %v, want only other.pb", files)
	}
	fixture.Write(t, filepath.Join(dir, "A.pb"), "theirs")
	fixture.Fails(t, in.ReserveTensors(t.Context(), &outfile.Guard{}, dir), "A.pb, which is not from an earlier run")
	if got := fixture.Read(t, dir, "A.pb"); got != "theirs" {
		t.Errorf("A.pb became %q", got)
	}
}

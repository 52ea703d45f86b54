package outfile

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func names(t *testing.T, dir string) (list []string) {
	entries, err := os.ReadDir(dir)
	fixture.Must(t, err)
	for _, entry := range entries {
		list = append(list, entry.Name())
	}
	return list
}

func TestAnUpdateIsAllOrNothing(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"a": "old", "obsolete": "old"}))
	var update Update
	draft := func() {
		fixture.Must(t, update.Write("a", []byte("new")))
		fixture.Must(t, update.Write("b", []byte("new")))
		update.Remove("obsolete")
	}
	draft()
	fixture.Fails(t, update.Write(filepath.Join("missing", "c"), nil), filepath.Join("missing", "c"))
	update.Discard()
	if got := names(t, "."); fixture.Read(t, "a") != "old" || !slices.Equal(got, []string{"a", "obsolete"}) {
		t.Errorf("a discarded update left %v", got)
	}
	draft()
	fixture.Must(t, update.Commit())
	if got := names(t, "."); fixture.Read(t, "a") != "new" || !slices.Equal(got, []string{"a", "b"}) {
		t.Errorf("a committed update left %v", got)
	}
}

func TestCheckWritableLeavesNoTrace(t *testing.T) {
	t.Chdir(fixture.Tree(t, map[string]string{"folder/old": "old"}))
	fixture.Must(t, CheckWritable("folder/old"))
	fixture.Must(t, CheckWritable("folder/new"))
	fixture.Fails(t, CheckWritable("folder"), "it is a folder")
	fixture.Fails(t, CheckWritable("missing/new"), "missing/new")
	if got := names(t, "folder"); fixture.Read(t, "folder/old") != "old" || len(got) != 1 {
		t.Errorf("the folder holds %v", got)
	}
}

func TestGuard(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{
		"data.csv": "1", "copy.csv": "1", "query.vnnlib.gz": "", "net/old.txt": "",
		"net/model.onnx":    fixture.Model(fixture.ExternalInitializer("w", []int{1}, "parts/w.bin"), fixture.Output("w", fixture.Float32, 1)),
		"net/parts/w.bin":   fixture.RawData(1),
		"net/parts/own.txt": "own",
	})
	t.Chdir(dir)
	var guard Guard
	guard.Reads("data.csv", "query.vnnlib")
	guard.ReadsModel("net/model.onnx")
	for _, path := range []string{"", "copy.csv", "new/out.csv", "net/old.txt", "data.csv.gz"} {
		fixture.Must(t, guard.Claim(t.Context(), "--out", path))
	}
	for path, want := range map[string]string{
		filepath.Join(dir, "data.csv"):       "data.csv, which this run reads",
		"new/../data.csv":                    "data.csv, which this run reads",
		"query.vnnlib.gz":                    "query.vnnlib.gz, which this run reads",
		"query.vnnlib":                       "query.vnnlib, which this run reads",
		"net/model.onnx":                     "model.onnx, which this run reads",
		"net/parts/w.bin":                    "w.bin, which this run reads",
		filepath.Join(dir, "new", "out.csv"): "out.csv, which --out writes",
	} {
		fixture.Fails(t, guard.Claim(t.Context(), "--html", path), want)
	}
	isOwn := func(path string) bool { return Head(path) == "own" }
	fixture.Must(t, guard.ClaimOwn(t.Context(), "--export", "net/parts/own.txt", isOwn))
	fixture.Must(t, guard.ClaimOwn(t.Context(), "--export", "net/parts/new.txt", isOwn))
	fixture.Write(t, "theirs.txt", "theirs")
	fixture.Fails(t, guard.ClaimOwn(t.Context(), "--export", "theirs.txt", isOwn), "theirs.txt, which is not from an earlier run")
	if got := guard.ClaimedIn("new"); !slices.Equal(got, []string{"out.csv"}) {
		t.Errorf("the claims in the folder are %v", got)
	}
}

package cli

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// snapshot returns the contents of every file below dir, by its path from there.
func snapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	fixture.Must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = contents(filepath.Join(dir, path))
		}
		return err
	}))
	return files
}

func expectFiles(t *testing.T, dir, want string) {
	t.Helper()
	if got := strings.Join(slices.Sorted(maps.Keys(snapshot(t, dir))), " "); got != want {
		t.Errorf("got the files %s\nwant %s", got, want)
	}
}

// expectRefusal runs the program in dir, and checks that it fails without changing a file there.
func expectRefusal(t *testing.T, dir string, code int, message string, args ...string) {
	t.Helper()
	before := snapshot(t, dir)
	p := deepmip(t, args...)
	p.Dir = dir
	p.expect(code, `^$`, message)
	if !maps.Equal(before, snapshot(t, dir)) {
		t.Errorf("%q changed the folder", args)
	}
}

// shifted is a model of two scores whose weights are in the file shift.bin.
var shifted = fixture.Model(fixture.Input("x", fixture.Float32, 1, 2), fixture.Output("y", fixture.Float32, 1, 2),
	fixture.Node("y", "Add", "x", "shift"), fixture.ExternalInitializer("shift", []int{2}, "shift.bin"))

func TestRobustnessReplacesNoInput(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{
		"m.onnx": shifted, "shift.bin": fixture.RawData(0, 0), "data.csv.gz": contents(pictures), "instances.csv": contents(pictures),
		"radii.csv": "0.1,0.1", "photos/image_0.png": swatch(120, 100, 0),
	})
	run := []string{"robustness", "m.onnx", "data.csv", "--epsilon=@radii.csv"}
	for _, input := range []string{"m.onnx", "shift.bin", "data.csv", "data.csv.gz", "radii.csv"} {
		expectRefusal(t, dir, 2, input+", which this run reads", append(run, "--out", input)...)
	}
	expectRefusal(t, dir, 2, "which --out writes", append(run, "--out=new", "--html", filepath.Join(dir, "new"))...)
	expectRefusal(t, dir, 1, "which --out writes", append(run, "--out=s/instances.csv", "--suite=s")...)
	expectRefusal(t, dir, 1, "which --html writes", append(run, "--html=c/image_1.npy", "--counterexamples=c")...)
	expectRefusal(t, dir, 1, "instances.csv, which this run reads", "robustness", "m.onnx", "instances.csv", "--epsilon=0.1", "--suite=.")
	run = []string{"robustness", testModel("colour"), "photos", "--epsilon=0.1"}
	run[1] = must(filepath.Abs(run[1]))
	expectRefusal(t, dir, 2, "image_0.png, which this run reads", append(run, "--html=photos/image_0.png")...)
	expectRefusal(t, dir, 1, "image_0.png, which this run reads", append(run, "--counterexamples=photos")...)
}

func TestNoCounterexampleStaysFromAnEarlierRun(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{"notes.txt": "mine", "image_1.png": swatch(0, 0, 0), "image_9.npy": "mine"})
	run := func(flags ...string) []string {
		return append([]string{"robustness", brighter, pictures, "--counterexamples", dir}, flags...)
	}
	deepmip(t, run("--epsilon=0.4")...).expect(0, "2 violated", "")
	expectFiles(t, dir, "image_0.counterexample image_0.npy image_1.counterexample image_1.npy image_1.png image_9.npy notes.txt")
	expectRefusal(t, dir, 1, "it is a folder", run("--epsilon=0.1", "--html", dir)...)
	deepmip(t, run("--epsilon=0.1", "--rows=3")...).expect(0, "0 violated", "")
	expectFiles(t, dir, "image_1.png image_9.npy notes.txt")
	fixture.Write(t, filepath.Join(dir, "image_1.npy"), "mine")
	expectRefusal(t, dir, 1, "image_1.npy, which is not from an earlier run", run("--epsilon=0.1")...)

	dir = t.TempDir()
	photo := save(t, "photo.png", swatch(120, 100, 0))
	deepmip(t, "robustness", testModel("colour"), photo, "--epsilon=0.1", "--counterexamples", dir).expect(0, "1 violated", "")
	expectFiles(t, dir, "image_0.counterexample image_0.npy image_0.png")
	deepmip(t, "robustness", testModel("colour"), photo, "--epsilon=0.001", "--counterexamples", dir).expect(0, "1 proved", "")
	expectFiles(t, dir, "")
}

func TestASuiteReplacesOnlyASuite(t *testing.T) {
	source := fixture.Tree(t, map[string]string{"m.onnx": shifted, "shift.bin": fixture.RawData(0, 0)})
	run := []string{"robustness", filepath.Join(source, "m.onnx"), pictures, "--epsilon=0.1", "--suite"}
	for name, text := range map[string]string{
		"instances.csv": "onnx/m.onnx,vnnlib/image_0.vnnlib,60\n", "instances.csv.gz": "theirs",
		"vnnlib/image_2.vnnlib": "; theirs", "onnx/m.onnx": "theirs", "onnx/shift.bin": "theirs",
	} {
		expectRefusal(t, fixture.Tree(t, map[string]string{name: text}), 1, filepath.Base(name)+", which is not from an earlier run", append(run, ".")...)
	}

	// The model is the user's own file here, and the suite's copy in the other folder.
	own, dir := fixture.Tree(t, map[string]string{"onnx/m.onnx": shifted, "onnx/shift.bin": fixture.RawData(0, 0)}), t.TempDir()
	for _, folder := range []string{own, dir, own, dir} {
		deepmip(t, append(run, folder)...).expect(0, "", "")
	}
	fixture.Write(t, filepath.Join(source, "shift.bin"), fixture.RawData(1, 0))
	expectRefusal(t, own, 1, "shift.bin, which is not from an earlier run", append(run, ".")...)
	deepmip(t, append(run, dir, "--rows=2")...).expect(0, "1 proved", "")
	expectFiles(t, dir, "instances.csv onnx/m.onnx onnx/shift.bin vnnlib/image_2.vnnlib")
	deepmip(t, "verify", filepath.Join(dir, "onnx", "m.onnx"), filepath.Join(dir, "vnnlib", "image_2.vnnlib")).expect(0, "^unsat\n", "")
}

func TestRowsStayText(t *testing.T) {
	table := filepath.Join(t.TempDir(), "rows.csv")
	deepmip(t, "robustness", brighter, save(t, "t.csv", "id,a,b,x,y\n=1+1,-1,-2,0.5,0.25\n"), "--epsilon=0", "--tolerance=1", "--label-column=a,b", "--out", table).
		expect(0, "1 misclassified", "")
	if got := slices.Concat(column(table, "id"), column(table, "label")); !slices.Equal(got, []string{"'=1+1", "'-1 -2"}) {
		t.Errorf("got %q", got)
	}
}

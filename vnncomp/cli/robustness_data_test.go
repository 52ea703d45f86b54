package cli

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/fixture"
	"deepmip/vnncomp/internal/npy"
)

// testModel is one of testdata/robustness, where its source stands beside it.
func testModel(name string) string { return filepath.Join("testdata", "robustness", name+".onnx") }

// verdicts runs robustness, matches stderr, and returns the first letter of each sample's verdict.
func verdicts(t *testing.T, stderr string, args ...string) string {
	t.Helper()
	table := filepath.Join(t.TempDir(), "rows.csv")
	deepmip(t, append([]string{"robustness", "--threads=1", "--out", table}, args...)...).expect(0, "", stderr)
	var letters []byte
	for _, verdict := range column(table, "verdict") {
		letters = append(letters, verdict[0])
	}
	return string(letters)
}

func TestRobustnessOnTables(t *testing.T) {
	for _, c := range []struct{ model, table, flags, want, stderr string }{
		{brighter, "0,204,51\n1,100,120\n", "--epsilon=9/255", "pp", `labels: column 1\nscale:  values divided by 255.*\nshape:  \[1 2\]`},
		{brighter, "0,204,51\n1,100,120\n", "--epsilon=10.1/255", "pv", ""},
		{brighter, "1,100,120\n", "--epsilon=19/255,0", "p", ""},
		{brighter, "1,100,120\n", "--epsilon=21/255,0", "v", ""},
		{brighter, "1,100,120\n", "--epsilon=@" + save(t, "radii.csv", "a,b\n0,0.1\n"), "v", ""},
		{brighter, "204,51\n100,120\n", "--epsilon=0.1", "pv", "labels: the model's own"},
		{brighter, "0,0.8,0.2\n", "--epsilon=0.25", "p", `as they are.*clipped to \[0 1\]`},
		{brighter, "0,5.1,3.5\n", "--epsilon=0.7", "p", "as they are.*not clipped"},
		{brighter, "0,51,0\n1,200,1\n1,0,0\n", "--epsilon=0.01", "pmm", "labels: column 1"},
		{brighter, "204,51,0\n0,120,1\n", "--epsilon=0.1", "pp", "column 3, where the model agrees"},
		{brighter, "204,51,0\n0,120,1\n", "--epsilon=0.1 --ignore-labels", "pp", "leaving out column 3"},
		{brighter, "1,0,0\n0,1,1\n1,0,0\n", "--epsilon=0.1 --label-column=first", "mmm", "warning: 3 of 3 .* does well with --label-column last"},
		{brighter, "1,204,51\n0,0,120\n", "--epsilon=0.1", "mm", "warning: 2 of 2 samples are misclassified"},
		{brighter, "right,0,120\nleft,204,51\n", "--epsilon=0.1", "pp", "alphabetical"},
		{brighter, "dog,0,120\n", "--epsilon=0.1 --classes=mouse,dog", "p", ""},
		{brighter, "2,0,120\n1,99,0\n", "--epsilon=0.1 --classes=1,2", "pp", ""},
		{brighter, "a,b,c,d\n0,1,0,120\n", "--epsilon=0.1 --label-column=a,b", "p", ""},
		{testModel("batch"), contents(pictures), "--epsilon=0.1", "pvmp", "first row of its batch of 4"},
		{testModel("sigmoid"), contents(pictures), "--epsilon=0.1", "pvmp", "threshold at 0.5"},
		{testModel("sigmoid"), "-1,204,51\n1,100,120\n", "--epsilon=0.1", "pv", "-1 as class 0"},
		{testModel("sigmoid"), contents(pictures), "--epsilon=0.1 --threshold=0.7", "pmpv", ""},
		// The distance at (0.8, 0.5) is 0.6, and moves twice as fast as the first input.
		{distance, "0.6,0.8,0.5\n0.7,0.8,0.5\n0.9,0.8,0.5\n", "--epsilon=0.1 --tolerance=0.21", "pvm", "regressor"},
		{distance, "0.9,0.8,0.5\n", "--epsilon=0.1 --tolerance=0.21 --ignore-labels", "p", ""},
	} {
		args := append([]string{c.model, save(t, "t.csv", c.table)}, strings.Fields(c.flags)...)
		if got := verdicts(t, c.stderr, args...); got != c.want {
			t.Errorf("%s on %q with %s: got %s, want %s", c.model, c.table, c.flags, got, c.want)
		}
	}
}

func TestCounterexamplesAnswerTheSuite(t *testing.T) {
	for _, args := range [][]string{
		{testModel("batch"), pictures},
		{testModel("sigmoid"), pictures},
		{distance, save(t, "t.csv", "0.6,0.8,0.5\n0.7,0.8,0.5\n"), "--tolerance=0.21"},
	} {
		dir := t.TempDir()
		verdicts(t, "image 1: violated", append(args, "--epsilon=0.1", "--suite", dir, "--counterexamples", dir)...)
		deepmip(t, "verify", args[0], filepath.Join(dir, "vnnlib", "image_0.vnnlib")).expect(0, "^unsat", "")
		deepmip(t, "check", args[0], filepath.Join(dir, "vnnlib", "image_1.vnnlib"), filepath.Join(dir, "image_1.counterexample")).expect(0, "^strict", "")
	}
}

// swatch is a PNG file of one colour, in the size that the model colour takes.
func swatch(r, g, b uint8) string {
	picture := image.NewRGBA(image.Rect(0, 0, 5, 4))
	for i := range 20 {
		picture.Set(i%5, i/5, color.RGBA{r, g, b, 255})
	}
	var file strings.Builder
	if err := png.Encode(&file, picture); err != nil {
		panic(err)
	}
	return file.String()
}

func TestFolderOfPictures(t *testing.T) {
	folder := fixture.Tree(t, map[string]string{"blue/a.png": swatch(0, 0, 200), "red/b.png": swatch(120, 100, 0)})
	out := t.TempDir()
	if got := verdicts(t, "the folders' names", testModel("colour"), folder, "--epsilon=16/255", "--classes=red,green,blue", "--counterexamples", out); got != "pv" {
		t.Fatalf("got %s", got)
	}
	array := must(npy.Parse(must(os.ReadFile(filepath.Join(out, "image_1.npy")))))
	picture := must(png.Decode(bytes.NewReader(must(os.ReadFile(filepath.Join(out, "image_1.png"))))))
	lead := 0.0
	for i := range 20 {
		red, green := 255*array.Number(i), 255*array.Number(20+i)
		lead += green - red
		drawn := picture.At(i%5, i/5).(color.RGBA)
		if red < 104 || green > 116 || drawn.R != uint8(red+0.5) || drawn.G != uint8(green+0.5) {
			t.Errorf("pixel %d has red %v and green %v, and is drawn as %v", i, red, green, drawn)
		}
	}
	if lead < 0 || !slices.Equal(array.Shape, []int{1, 3, 4, 5}) {
		t.Errorf("green leads by %v in an array of the shape %v", lead, array.Shape)
	}
}

func TestOpenShapeComesFromTheData(t *testing.T) {
	model := testModel("any_size")
	array := func(values []float64, shape ...int) string {
		return save(t, "x.npy", string(npy.Encode("float32", shape, values)))
	}
	last := slices.Repeat([]float64{0, 0, 1}, 20)
	first := slices.Concat(make([]float64, 40), slices.Repeat([]float64{1}, 20))
	labels := save(t, "y.txt", "2\n")
	table := save(t, "t.csv", strings.Repeat("0,", 40)+strings.Repeat("1,", 19)+"1\n")
	for _, data := range [][]string{
		{save(t, "blue.png", swatch(0, 0, 255))},
		{array(last, 1, 4, 5, 3)}, {array(last, 4, 5, 3)}, {array(first, 1, 3, 4, 5)}, {array(first, 3, 4, 5)},
		{table, "--input-shape=1x3x4x5"},
	} {
		if got := verdicts(t, `shape: .*\[1 3 4 5\]`, append([]string{model, "--epsilon=0.4", "--labels", labels}, data...)...); got != "p" {
			t.Errorf("%v: got %s", data, got)
		}
	}
	for _, flat := range []string{table, array(first, 1, 60)} {
		deepmip(t, "robustness", model, flat, "--epsilon=0.4").
			expect(1, "^$", `any_size.onnx: the input has the open shape \[\? 3 \? \?\].* --input-shape, such as 1x3x32x32`)
	}
	verdicts(t, `shape:  \[1 3 1 1\]`, model, save(t, "t.csv", "2,0,0,1\n"), "--epsilon=0.4")
	deepmip(t, "robustness", model, array(first, 3, 4, 5), "--epsilon=0.4", "--suite", t.TempDir()).expect(1, "^$", "export it with the fixed shape")
}

func TestArraysInEitherOrderOfChannels(t *testing.T) {
	labels := save(t, "y.txt", "2\n")
	array := func(values []float64, shape ...int) string {
		return save(t, "x.npy", string(npy.Encode("float32", shape, values)))
	}
	last := slices.Repeat([]float64{0, 0, 1}, 20)
	first := slices.Concat(make([]float64, 40), slices.Repeat([]float64{1}, 20))
	for _, path := range []string{array(last, 1, 4, 5, 3), array(last, 4, 5, 3), array(first, 1, 3, 4, 5), array(first, 60)} {
		if got := verdicts(t, "", testModel("colour"), path, "--epsilon=0.4", "--labels", labels); got != "p" {
			t.Errorf("got %s", got)
		}
	}
	deepmip(t, "robustness", testModel("colour"), array(first, 1, 3, 5, 4), "--epsilon=0.4").expect(1, "^$", `the shape \[3 5 4\]`)
}

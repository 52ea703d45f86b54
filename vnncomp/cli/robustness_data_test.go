package cli

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/robustness/npy"
	"deepmip/vnncomp/internal/testkit/fixture"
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
		{brighter, "dog,0,120\nmouse,204,51\n", "--epsilon=0.1", "mm", "does well with --classes mouse,dog"},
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

// nearest saves a model with an input of one value. Its class is the centre that is nearest to that.
func nearest(t *testing.T, centres ...float32) string {
	var weights, biases []float32
	for _, c := range centres {
		weights, biases = append(weights, 2*c), append(biases, -c*c)
	}
	return save(t, "nearest.onnx", fixture.Model(
		fixture.Input("x", fixture.Float32, 1, 1), fixture.Output("y", fixture.Float32, 1, len(centres)),
		fixture.Initializer("w", []int{1, len(centres)}, weights...), fixture.Initializer("b", []int{len(centres)}, biases...),
		fixture.Node("y", "Gemm", "x", "w", "b")))
}

func TestScaleIsSettledOrAskedFor(t *testing.T) {
	const small, large = "0,2\n1,5\n1,5\n2,8\n2,9\n", "0,20\n1,120\n1,130\n2,230\n2,255\n"
	measurements, pixels := nearest(t, 2, 5, 8), nearest(t, 0.1, 0.5, 0.9)
	for _, c := range []struct{ model, table, flags, want, stderr string }{
		{measurements, "label,cm\n" + small, "", "ppppp", "as they are .the model agrees"},
		{measurements, "2,0\n5,1\n5,1\n8,2\n9,2\n", "", "ppppp", "column 2, where the model agrees.*\nscale:  values as they are"},
		{measurements, "label,cm\n" + small, "--ignore-labels", "ppppp", "as they are"},
		{measurements, "2\n5\n", "--scale=1 --no-clip", "pp", "as they are"},
		{pixels, "label,grey\n0,20\n0,21\n0,22\n1,120\n", "", "pppp", "divided by 255"},
		{pixels, "20\n255\n", "", "pp", "divided by 255"},
		{pixels, "2\n5\n", "--epsilon=2/255", "pp", "divided by 255"},
		{measurements, "2\n5\n", "", "", "the scale is in doubt, since values from 2 to 5 .* --scale 1 --no-clip .* --scale 255"},
		{measurements, "label,cm\n1,5\n", "", "", "in doubt"},
		{measurements, "2\n150\n", "", "", "in doubt"},
		{brighter, "age,weight\n30,120\n", "", "", "in doubt"},
		{brighter, "0,255\n", "--mean=127.5", "", "in doubt, since --mean"},
		{brighter, "0,255\n", "--clip=0,255", "", "in doubt, since --mean, --std or --clip"},
		{nearest(t, 20, 125, 240), large, "", "", "gets 5 of 5 labels right if the values are not divided, and 1 if"},
	} {
		args := append([]string{c.model, save(t, "t.csv", c.table), "--epsilon=0.01"}, strings.Fields(c.flags)...)
		if c.want == "" {
			deepmip(t, append([]string{"robustness"}, args...)...).expect(1, "^$", c.stderr)
		} else if got := verdicts(t, c.stderr, args...); got != c.want {
			t.Errorf("%q with %s: got %s, want %s", c.table, c.flags, got, c.want)
		}
	}
}

func TestDoubtsAndGapsAreNamed(t *testing.T) {
	for _, c := range []struct{ model, table, flags, stderr string }{
		{brighter, "NA,0.5,0\n0.7,0.2,0\n", "", `t.csv:1: column 1: "NA" is a missing value`},
		{brighter, "0.7,0.2,0\n?,0.5,0\n", "", `t.csv:2: column 1: "\?" is a missing value`},
		{brighter, strings.Repeat("0.7,0.2,0\n", 2) + "0.1cm,0.5,0\n", "", `t.csv:3: column 1: "0.1cm" is not a finite number`},
		{brighter, "a,b,label\n0.7,0.2,cat\n0.1,0.5,NA\n", "", `t.csv:3: the label "NA", in column 3 .* is a missing value`},
		{brighter, "0,0.3,1\n1,0.3,0\n1,0.3,1\n0,0.3,0\n", "", "give --label-column first or --label-column last"},
		{brighter, "0.7,0.2,1\n0.1,0.5,0\n", "--ignore-labels", "give --label-column first or --label-column last"},
		{brighter, "0,1\n7,255\n", "", "t.csv:1: .* give --header or --no-header"},
		{brighter, "label,l,r\n" + strings.Repeat("0,.52,.5\n", 100000), "--memory=100M", "there are 100000 samples, but the memory has room .* --rows"},
	} {
		args := append([]string{"robustness", c.model, save(t, "t.csv", c.table), "--epsilon=0.01"}, strings.Fields(c.flags)...)
		deepmip(t, args...).expect(1, "^$", c.stderr)
	}
	for flag, want := range map[string]string{"--header": "p", "--no-header": "vp"} {
		if got := verdicts(t, "", brighter, save(t, "t.csv", "0,1\n7,255\n"), "--epsilon=0.01", flag); got != want {
			t.Errorf("%s: got %s, want %s", flag, got, want)
		}
	}
}

func TestRegressorFindsItsLabelsDespiteANarrowTolerance(t *testing.T) {
	table := save(t, "t.csv", "0.9,0.5,0.81\n0.8,0.5,0.62\n0.1,0.1,0.79\n")
	if got := verdicts(t, "leaving out column 3", distance, table, "--epsilon=0.0001", "--tolerance=0.001", "--ignore-labels"); got != "ppp" {
		t.Errorf("got %s", got)
	}
}

// twelveShades returns a model of twelve classes, and for each class a picture of one grey pixel.
func twelveShades(t *testing.T) (model string, pictures []string) {
	var centres []float32
	for class := range 12 {
		picture := image.NewGray(image.Rect(0, 0, 1, 1))
		picture.Pix[0] = uint8(20 * class)
		var file strings.Builder
		fixture.Must(t, png.Encode(&file, picture))
		centres, pictures = append(centres, float32(picture.Pix[0])/255), append(pictures, file.String())
	}
	return nearest(t, centres...), pictures
}

func TestFoldersNamedByNumbers(t *testing.T) {
	model, pictures := twelveShades(t)
	tree := func(folders string) string {
		files := map[string]string{}
		for class, folder := range strings.Split(folders, ",") {
			if folder != "" {
				files[folder+"/a.png"] = pictures[class]
			}
		}
		return fixture.Tree(t, files)
	}
	const asText, shuffled = "0,1,10,11,2,3,4,5,6,7,8,9", "11,10,9,8,7,6,5,4,3,2,1,0"
	for folders, stderr := range map[string]string{
		asText:                                "sorted as text",
		"0,1,2,3,4,5,6,7,8,9,10,11":           "sorted as numbers",
		"1,10,11,12,2,3,4,5,6,7,8,9":          "sorted as text",
		"1,2,3,4,5,6,7,8,9,10,11,12":          "sorted as numbers",
		"0,,10,11,2":                          "sorted as text",
		"00,01,02,03,04,05,06,07,08,09,10,11": "the folders' names\n",
		"0,1,2,3,4,5,6,7,8,9,a,b":             "alphabetical",
	} {
		if got := verdicts(t, stderr, model, tree(folders), "--epsilon=0.01"); strings.Trim(got, "p") != "" {
			t.Errorf("%s: got %s", folders, got)
		}
	}
	for _, folders := range []string{shuffled, "0,1,10"} {
		deepmip(t, "robustness", model, tree(folders), "--epsilon=0.01").expect(1, "^$", "give --classes "+asText+" if as text")
	}
	if got := verdicts(t, "", model, tree(shuffled), "--epsilon=0.01", "--classes", shuffled); got != "pppppppppppp" {
		t.Errorf("got %s with --classes", got)
	}
	deepmip(t, "robustness", nearest(t, 0, 1), tree("test/cat,train/cat"), "--epsilon=0.01").expect(1, "^$", "parts of a data set, and no classes")
}

func TestListOfLabelsForNumberedPictures(t *testing.T) {
	model, pictures := twelveShades(t)
	files := map[string]string{}
	for class, picture := range pictures {
		files[strconv.Itoa(class)+".png"] = picture
	}
	folder := fixture.Tree(t, files)
	if got := verdicts(t, "", model, folder, "--epsilon=0.01", "--labels", save(t, "y.csv", "0,1,10,11,2,3,4,5,6,7,8,9")); got != "pppppppppppp" {
		t.Errorf("got %s", got)
	}
	deepmip(t, "robustness", model, folder, "--epsilon=0.01", "--labels", save(t, "y.csv", "0,1,2,3,4,5,6,7,8,9,10,11")).expect(1, "^$", "with 10 before 2")
}

func TestInterleavedRowsAreRecognised(t *testing.T) {
	var table string
	for class, pixel := range []string{",255,0,0", ",0,255,0", ",0,0,255"} {
		table += strings.Repeat(strconv.Itoa(class)+strings.Repeat(pixel, 20)+"\n", 2)
	}
	if got := verdicts(t, "with the channels moved", testModel("colour"), save(t, "t.csv", table), "--epsilon=0.4"); got != "pppppp" {
		t.Errorf("got %s", got)
	}
}

func TestSharedTables(t *testing.T) {
	const folder = "../../../shared/tables"
	if _, err := os.Stat(folder); err != nil {
		t.Skip("the shared tables are absent")
	}
	for _, c := range []struct{ model, data, epsilon, want string }{
		{"iris", "iris.csv", "0.1", `"images":10,"proved":10,`},
		{"iris", "iris_whole.csv", "0.01", `"images":10,"proved":10,`},
		{"iris", "iris_hash_ids.csv", "0.1", `"images":12,`},
		{"iris", "iris_numbered_header.csv", "0.1", `"images":10,`},
		{"photo_420", "photo_420.jpg", "2/255", `"label":"1"`},
		{"digits", "digits.csv", "0.01", `"images":10,"proved":10,`},
		{"digits", "label_last.csv", "0.01", `"images":10,"proved":10,`},
		{"digits", "label_last_named_y.csv", "0.01", `"images":10,"proved":10,`},
		{"digits", "savetxt.txt", "0.01", `"images":10,"proved":10,`},
		{"digits", "digits.npz", "0.01", `"images":10,"proved":10,`},
		{"digits", "digits.npy", "0.01", `own predictions","scale":255,`},
		{"digits", "digit.png", "0.01", `own predictions",`},
		{"any_size", "digit.png", "0.01", `"images":1,"proved":1,`},
		{"one_sigmoid", "odd_or_even.csv", "0.01", `"images":10,"proved":3,"violated":2,`},
		{"digits_int8", "digits_int8.csv", "0.001", `"images":1,"proved":0,`},
		{"digits_batch_8", "digits.csv", "0.01", `"images":10,"proved":10,`},
	} {
		deepmip(t, "robustness", filepath.Join(folder, c.model+".onnx"), filepath.Join(folder, c.data), "--json", "--epsilon", c.epsilon).expect(0, c.want, "")
	}
	deepmip(t, "robustness", filepath.Join(folder, "iris.onnx"), filepath.Join(folder, "iris_missing_cell.csv"), "--epsilon=0.1").
		expect(1, "^$", `:1: column 1: "NA" is a missing value`)
}

func TestCounterexamplesAnswerTheSuite(t *testing.T) {
	for _, args := range [][]string{
		{testModel("batch"), pictures},
		{testModel("sigmoid"), pictures},
		{distance, save(t, "t.csv", "0.6,0.8,0.5\n0.7,0.8,0.5\n"), "--tolerance=0.21"},
	} {
		dir := t.TempDir()
		verdicts(t, "sample 1: violated", append(args, "--epsilon=0.1", "--suite", dir, "--counterexamples", dir)...)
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

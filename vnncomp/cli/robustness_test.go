package cli

import (
	"encoding/csv"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var (
	brighter = example("brighter.onnx")
	pictures = example("brighter.csv")
)

// column reads one column of a table that has a header.
func column(path, name string) []string {
	rows := must(csv.NewReader(strings.NewReader(contents(path))).ReadAll())
	var cells []string
	for _, row := range rows[1:] {
		cells = append(cells, row[slices.Index(rows[0], name)])
	}
	return cells
}

func TestRobustness(t *testing.T) {
	dir := t.TempDir()
	table := filepath.Join(dir, "rows.csv")
	deepmip(t, "robustness", brighter, pictures, "--epsilon", "0.1", "--out", table, "--counterexamples", dir, "--suite", dir).
		expect(0, `^4 images: 2 proved, 1 violated, 1 misclassified, 0 undecided`, "image 1: violated")
	if got, want := column(table, "verdict"), []string{"proved", "violated", "misclassified", "proved"}; !slices.Equal(got, want) {
		t.Errorf("the verdicts are %v, want %v", got, want)
	}
	instances := must(csv.NewReader(strings.NewReader(contents(filepath.Join(dir, "instances.csv")))).ReadAll())
	for i, verdict := range []string{"unsat", "sat", "sat", "unsat"} {
		model, query := filepath.Join(dir, instances[i][0]), filepath.Join(dir, instances[i][1])
		deepmip(t, "verify", model, query, "--timeout", instances[i][2]).expect(0, "^"+verdict+"\n", `^$`)
		if i == 1 {
			deepmip(t, "check", model, query, filepath.Join(dir, "image_1.counterexample")).expect(0, `^strict\n`, `^$`)
		}
	}
}

func TestRobustnessPixelOptions(t *testing.T) {
	for flags, want := range map[string]imageCounts{
		"--epsilon 0.1 --rows 0,2-":                             {Images: 3, Proved: 2, Misclassified: 1},
		"--epsilon 0.1 --rows 0-0 --scale 2550":                 {Images: 1, Violated: 1},
		"--epsilon 70 --rows 0 --scale 1 --no-clip":             {Images: 1, Proved: 1},
		"--epsilon 0.1 --rows 0 --mean 0.7,0":                   {Images: 1, Misclassified: 1},
		"--epsilon 0.1 --rows 0 --std 3,1":                      {Images: 1, Violated: 1},
		"--epsilon 0.6 --rows 0 --mean=-1.01,0":                 {Images: 1, Proved: 1},
		"--epsilon 0.9 --rows 0 --mean=-1.01,0 --clip=-0.5,1.5": {Images: 1, Violated: 1},
	} {
		var got imageCounts
		deepmip(t, append([]string{"robustness", brighter, pictures, "--json"}, strings.Fields(flags)...)...).decode(&got)
		if got.Seconds = 0; got != want {
			t.Errorf("%s: got %v, want %v", flags, got, want)
		}
	}
}

func TestMaxRadius(t *testing.T) {
	table := filepath.Join(t.TempDir(), "rows.csv")
	deepmip(t, "robustness", brighter, pictures, "--max-radius", "--rows", "0-1", "--out", table).
		expect(0, `^image 0: safe at \S+, violated at \S+\n`, `^$`)
	for i, exact := range []float64{(204 - 51) / 510.0, (120 - 100) / 510.0} {
		safe := must(strconv.ParseFloat(column(table, "safe")[i], 64))
		unsafe := must(strconv.ParseFloat(column(table, "unsafe")[i], 64))
		if safe >= exact || unsafe < exact || unsafe-safe > 0.03*exact {
			t.Errorf("image %d: [%v, %v] is no tight bracket of %v", i, safe, unsafe, exact)
		}
	}
}

func TestRobustnessRefuses(t *testing.T) {
	scaled := save(t, "scaled.csv", "0,0.8,0.2\n")
	for _, c := range []struct {
		code int
		want string
		args []string
	}{
		{2, "--epsilon", []string{brighter, pictures}},
		{2, "--rows", []string{brighter, pictures, "--epsilon=0.1", "--rows=3-1"}},
		{2, "overwrite", []string{brighter, scaled, "--epsilon=0.1", "--out", scaled}},
		{1, "epsilon", []string{brighter, pictures, "--epsilon=NaN"}},
		{1, "no image 4", []string{brighter, pictures, "--epsilon=0.1", "--rows=4-9"}},
		{1, `distance\.onnx: not a classifier`, []string{distance, pictures, "--epsilon=0.1"}},
		{1, `scaled\.csv: no pixel is above 1`, []string{brighter, scaled, "--epsilon=0.1"}},
		{1, `brighter\.csv:2: .*outside the clipping range`, []string{brighter, pictures, "--epsilon=0.1", "--scale=1"}},
	} {
		deepmip(t, append([]string{"robustness"}, c.args...)...).expect(c.code, `^$`, c.want)
	}
}

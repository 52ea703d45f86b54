package cli

import (
	"encoding/csv"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/robustness"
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
		expect(0, `^4 samples: 2 proved, 1 violated, 1 misclassified, 0 undecided`, "sample 1: violated")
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
	for flags, want := range map[string]robustness.Counts{
		"--epsilon 0.1 --rows 0,2-":                             {Images: 3, Proved: 2, Misclassified: 1},
		"--epsilon 0.1 --rows 0-0 --scale 2550":                 {Images: 1, Violated: 1},
		"--epsilon 70 --rows 0 --scale 1 --no-clip":             {Images: 1, Proved: 1},
		"--epsilon 0.1 --rows 0 --mean 0.7,0":                   {Images: 1, Misclassified: 1},
		"--epsilon 0.1 --rows 0 --std 3,1":                      {Images: 1, Violated: 1},
		"--epsilon 0.6 --rows 0 --mean=-1.01,0":                 {Images: 1, Proved: 1},
		"--epsilon 0.9 --rows 0 --mean=-1.01,0 --clip=-0.5,1.5": {Images: 1, Violated: 1},
	} {
		var got robustness.Counts
		deepmip(t, append([]string{"robustness", brighter, pictures, "--json"}, strings.Fields(flags)...)...).decode(&got)
		if got.Seconds = 0; got != want {
			t.Errorf("%s: got %v, want %v", flags, got, want)
		}
	}
}

func TestMaxRadius(t *testing.T) {
	table := filepath.Join(t.TempDir(), "rows.csv")
	deepmip(t, "robustness", brighter, pictures, "--max-radius", "--rows", "0-1", "--out", table).
		expect(0, `^sample 0: safe at \S+, violated at \S+\n.*\nsafe radii of 2 samples: min 0.03`, `^model: `)
	for i, exact := range []float64{(204 - 51) / 510.0, (120 - 100) / 510.0} {
		safe := must(strconv.ParseFloat(column(table, "safe")[i], 64))
		unsafe := must(strconv.ParseFloat(column(table, "unsafe")[i], 64))
		if safe >= exact || unsafe < exact || unsafe-safe > 0.03*exact {
			t.Errorf("sample %d: [%v, %v] is no tight bracket of %v", i, safe, unsafe, exact)
		}
	}
}

func TestTotalsSayWhatWasProved(t *testing.T) {
	// The first three have the radii 0.3, 10/255 and none. The last has less than the search can resolve.
	data := save(t, "t.csv", "0,204,51\n1,100,120\n0,30,90\n1,100,100.00002\n")
	run := []string{"robustness", brighter, data, "--scale=255", "--epsilon=0.25"}
	deepmip(t, append(run, "--max-radius")...).
		expect(0, `\n4 samples: 2 with a safe radius \(1 at the limit of the search\), 1 without, 1 misclassified \(`, "2 proofs hold .*\n$")
	deepmip(t, append(run, "--html", filepath.Join(t.TempDir(), "page.html"))...).
		expect(0, `^4 samples: 1 proved`, "2 proofs hold .*\nthat includes 1 proof at a smaller epsilon")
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
		{1, "no sample 4", []string{brighter, pictures, "--epsilon=0.1", "--rows=4-9"}},
		{1, `distance\.onnx: not a classifier`, []string{distance, pictures, "--epsilon=0.1"}},
		{2, "overwrite", []string{brighter, scaled, "--epsilon=0.1", "--html", scaled}},
		{2, "8/255", []string{brighter, pictures, "--epsilon=8:255"}},
		{1, "epsilon", []string{brighter, pictures, "--epsilon=1/0"}},
		{1, "epsilon lists 3 numbers, but a sample has 2 values\n", []string{brighter, pictures, "--epsilon=1,2,3"}},
		{1, "--threshold is for", []string{brighter, pictures, "--epsilon=0.1", "--threshold=0"}},
		{1, "mixes its rows", []string{testModel("mixing"), pictures, "--epsilon=0.1"}},
		{1, `:1: the label "2", in column 1, is not`, []string{brighter, save(t, "t.csv", "2,9,0\n"), "--epsilon=0.1"}},
		{1, `:2: the label "0.5"`, []string{brighter, save(t, "t.csv", "1,9,0\n0.5,9,0\n"), "--epsilon=0.1"}},
		{1, `:2: the label "#N/A"`, []string{brighter, save(t, "t.csv", "1,9,0\n#N/A,9,0\n"), "--epsilon=0.1"}},
		{1, `:1: the label "cat"`, []string{brighter, save(t, "t.csv", "cat,9,0\n1,9,0\n"), "--epsilon=0.1"}},
		{1, "--classes", []string{brighter, save(t, "t.csv", "cat,9,0\n"), "--epsilon=0.1"}},
		{1, `brighter\.csv:2: .*outside the clipping range`, []string{brighter, pictures, "--epsilon=0.1", "--scale=1"}},
	} {
		deepmip(t, append([]string{"robustness"}, c.args...)...).expect(c.code, `^$`, c.want)
	}
}

func TestRadiiAreSummedUp(t *testing.T) {
	var got struct{ Radii robustness.Radii }
	deepmip(t, "robustness", brighter, pictures, "--max-radius", "--epsilon=0.25", "--json").decode(&got)
	if r := got.Radii; r.Count != 3 || r.Min < 0.038 || r.Min > 0.04 || r.Median != 0.25 || r.Max != 0.25 || math.Abs(r.Mean-(r.Min+0.5)/3) > 1e-12 {
		t.Errorf("got %+v", r)
	}
}

func TestUndecidedSamplesSayWhy(t *testing.T) {
	const reason = leftOpen
	dir := t.TempDir()
	table, page := filepath.Join(dir, "rows.csv"), filepath.Join(dir, "page.html")
	deepmip(t, "robustness", distance, save(t, "t.csv", "0,0\n"), "--epsilon=1", "--no-clip", "--threshold=1.25", "--method=deeppoly", "--json", "--out", table, "--html", page).
		expect(0, `"complete":true,"norm":"inf","epsilon":1,.*"reason":"`+reason, "undecided in .*: "+reason)
	expectOnPage(t, page, "bounds leave it open")
	if got := column(table, "reason"); !slices.Equal(got, []string{reason}) {
		t.Errorf("the table has the reasons %q", got)
	}
}

func TestRobustnessStrict(t *testing.T) {
	for rows, code := range map[string]int{"0": 0, "0-1": 10, "2": 10} {
		deepmip(t, "robustness", brighter, pictures, "--epsilon=0.1", "--strict", "--rows", rows).expect(code, "proved", "")
	}
	deepmip(t, "robustness", distance, save(t, "t.csv", "0,0\n"), "--epsilon=1", "--no-clip", "--threshold=1.25", "--method=deeppoly", "--strict").
		expect(20, "1 undecided", "")
}

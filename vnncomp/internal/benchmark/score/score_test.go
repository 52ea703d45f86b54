package score

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// believe is a Loader whose checker takes a witness for the description of its own status.
func believe(_ context.Context, in suite.Instance) (Checker, error) {
	if strings.Contains(in.Property, "broken") {
		return nil, errors.New("bad property")
	}
	return func(witness io.Reader) Finding {
		text, _ := io.ReadAll(witness)
		return map[string]Finding{
			"strict":    {Status: Strict},
			"tolerated": {Status: Tolerated},
			"rejected":  {Status: Rejected, Miss: 1},
			"thin":      {Status: Close, Reason: "no runtime"},
			"close":     {Status: Rejected, Miss: 1e-9},
		}[string(text)]
	}, nil
}

// rows writes results for a benchmark's folder from items "property:word:seconds".
func rows(folder, items string) (text string) {
	category, _, _ := strings.Cut(folder, "/")
	for item := range strings.FieldsSeq(items) {
		f := strings.Split(item, ":")
		text += fmt.Sprintf("%s,far/benchmarks/%s/n.onnx,far/benchmarks/%[2]s/%s.vnnlib,0,%s,%s\n", category, folder, f[0], f[1], f[2])
	}
	return text
}

func scoreTree(t *testing.T, files map[string]string, opts Options) (*Board, error) {
	t.Chdir(fixture.Tree(t, files))
	return Score(t.Context(), opts, believe)
}

func checkRanking(t *testing.T, b *Board, want string) {
	t.Helper()
	var got []string
	for _, s := range b.Ranking {
		got = append(got, fmt.Sprintf("%s %d+%d-%d=%d %.0f", b.Tools[s.Tool], s.Unsat, s.Sat, s.Penalties, s.Points, s.Score))
	}
	if strings.Join(got, "; ") != want {
		t.Errorf("got %s\nwant %s", strings.Join(got, "; "), want)
	}
}

func checkNotes(t *testing.T, b *Board, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if notes := strings.Join(b.Notes, "\n"); !strings.Contains(notes, want) {
			t.Errorf("no %q in the notes\n%s", want, notes)
		}
	}
}

func disputes() map[string]string {
	files := map[string]string{
		"all/prover/results.csv":                           rows("c", "p1:unsat:1 p2:unsat:1 p3:unsat:1 p4:unsat:1 broken:unsat:1"),
		"all/finder/results.csv":                           rows("c", "p1:sat:2 p2:sat:2 p3:sat:2 p4:sat:2 broken:sat:2"),
		"all/finder/2025_c/n_p1.counterexample.gz":         "strict",
		"all/finder/2025_c/n_p2.counterexample.gz":         "tolerated",
		"all/finder/counterexamples/c/n_p3.counterexample": "rejected",
		"all/finder/2025_c/n_broken.counterexample":        "strict",
		"all/finder/2025_other/n_p4.counterexample":        "strict",
		"all/scorer/results.csv":                           "",
	}
	for _, name := range []string{"instances.csv", "n.onnx.gz", "p1.vnnlib", "p2.vnnlib", "p3.vnnlib", "p4.vnnlib", "broken.vnnlib"} {
		files["here/c/"+name] = ""
	}
	return files
}

func TestWitnessesDecideDisputes(t *testing.T) {
	b, err := scoreTree(t, disputes(), Options{Results: []string{"all"}, Benchmarks: []string{"here"}})
	fixture.Must(t, err)
	checkRanking(t, b, "prover 4+0-1=-110 0; finder 0+3-2=-270 0")
	checkNotes(t, b, "1 strict, 1 within tolerance, 1 rejected, 1 missing", "1 sat verdict of finder, because the instance does not load: bad property")
}

func TestACloseCallPenalisesNobody(t *testing.T) {
	files := disputes()
	files["all/finder/2025_c/n_p1.counterexample.gz"] = "thin"
	b, err := scoreTree(t, files, Options{Results: []string{"all"}, Benchmarks: []string{"here"}})
	fixture.Must(t, err)
	checkRanking(t, b, "prover 5+0-0=50 100; finder 0+3-2=-270 0")
	checkNotes(t, b, "1 too close to call", "1 sat verdict, and 1 unsat verdict on the same instances, because no runtime")
}

func TestWithoutBenchmarksVerdictsAreTrusted(t *testing.T) {
	b, err := scoreTree(t, disputes(), Options{Results: []string{"all/finder", filepath.Join("all", "prover", "results.csv")}})
	fixture.Must(t, err)
	checkRanking(t, b, "prover 5+0-0=50 100; finder 0+5-0=50 100") // the tie goes to the faster
	checkNotes(t, b, "5 sat verdicts of finder, because the benchmark is not at hand")
	for in := range b.Instances {
		if !in.Disputed() {
			t.Errorf("%v is not disputed", in.Key)
		}
	}
}

func TestScoresAreRelativeToTheBestOnEachBenchmark(t *testing.T) {
	b, err := scoreTree(t, map[string]string{
		"x/a.csv": rows("c", "p:holds:1 p:holds:1 q:violated:1 r:UNSAT:1") + "c,test/test_nano.onnx,test/test_nano.vnnlib,0,unsat,1\n",
		"y/a.csv": rows("d", "p:timeout:9") + rows("left_out", "p:unsat:1"),
		"b.csv":   rows("c", "r:unsat:1 p:unknown:1") + rows("d", "p:unsat:1"),
	}, Options{Results: []string{"x", "y/a.csv", "named=b.csv"}, Categories: []string{"?"}})
	fixture.Must(t, err)
	checkRanking(t, b, "named 2+0-0=20 125; a 3+1-0=40 100")
	checkNotes(t, b, "1 row of test_nano", "the witnesses are not beside the results")
}

func TestEditionsAreOneInstanceAndLateVerdictsDoNotCount(t *testing.T) {
	const list = "n.onnx,p.vnnlib,10\nn.onnx,q.vnnlib,10\n"
	b, err := scoreTree(t, map[string]string{
		"a.csv":                    rows("c/1.0", "p:unsat:10 q:unsat:9"),
		"b.csv":                    rows("c/2.0", "p:unsat:10.1 q:unsat:9"),
		"here/c/1.0/instances.csv": list,
		"here/c/2.0/instances.csv": list,
	}, Options{Results: []string{"a.csv", "b.csv"}, Benchmarks: []string{"here"}})
	fixture.Must(t, err)
	checkRanking(t, b, "a 2+0-0=20 100; b 1+0-0=10 50")
	checkNotes(t, b, "b: 1 verdict came after the timeout")
	if n := len(b.Benchmarks[0].Instances); n != 2 {
		t.Errorf("got %d instances", n)
	}
}

func TestOutputsHadAToleranceBefore2026(t *testing.T) {
	files := map[string]string{"old.csv": rows("c", "p:sat:1"), "new.csv": rows("c/1.0", "p:sat:1"), "c/n_p.counterexample": "close"}
	for _, name := range []string{"instances.csv", "n.onnx", "p.vnnlib"} {
		files["here/c/1.0/"+name] = ""
	}
	b, err := scoreTree(t, files, Options{Results: []string{"."}, Benchmarks: []string{"here"}})
	fixture.Must(t, err)
	checkRanking(t, b, "old 0+1-0=10 100; new 0+0-1=-150 0")
	checkNotes(t, b, "allowed before 2026")
}

func TestAFolderOfFormat1IsScored(t *testing.T) {
	b, err := Score(t.Context(), Options{Results: []string{"../store/testdata/format1"}}, believe)
	fixture.Must(t, err)
	checkRanking(t, b, "format1 0+1-0=10 100")
	checkNotes(t, b, "no row yet for 1 instance")
}

func TestRefusals(t *testing.T) {
	files := map[string]string{"x/a.csv": rows("c", "p:sat:1"), "y/a.csv": rows("c", "p:sat:1"), "empty.csv": "", "none/x.txt": ""}
	for want, opts := range map[string]Options{
		"tell them apart with NAME=PATH": {Results: []string{"x", "y"}},
		"no rows to score":               {Results: []string{"empty.csv"}},
		"no results in this folder":      {Results: []string{"none"}},
		`matches ["d"]`:                  {Results: []string{"x"}, Categories: []string{"d"}},
		"no instances.csv":               {Results: []string{"x"}, Benchmarks: []string{"none"}},
	} {
		_, err := scoreTree(t, files, opts)
		fixture.Fails(t, err, want)
	}
}

func BenchmarkScore100000Rows(b *testing.B) {
	var text strings.Builder
	for i := range 10000 {
		text.WriteString(rows(fmt.Sprint("c", i%20), fmt.Sprintf("p%d:%s:1.5", i, [...]string{"sat", "unsat", "timeout"}[i%3])))
	}
	files := make(map[string]string)
	for tool := range 10 {
		files[fmt.Sprint(tool, ".csv")] = text.String()
	}
	opts := Options{Results: []string{fixture.Tree(b, files)}}
	for b.Loop() {
		_, err := Score(b.Context(), opts, believe)
		fixture.Must(b, err)
	}
}

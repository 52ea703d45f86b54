package score

import (
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestTheLayoutOf2026IsReadFromItsRoot(t *testing.T) {
	b, err := scoreTree(t, map[string]string{
		"root/a/2026_c/results.csv":           rows("c/1.0", "p:sat:1"),
		"root/a/2026_c/n_p.counterexample.gz": "strict",
		"root/a/2026_d/results.csv":           rows("d/1.0", "p:unsat:1"),
		"root/b/2026_c/results.csv":           rows("c/1.0", "p:unsat:1"),
		"root/SCORING/old/results.csv":        rows("c/1.0", "p:unsat:1"),
		"here/c/1.0/instances.csv":            "n.onnx,p.vnnlib,10\n",
		"here/c/1.0/n.onnx":                   "",
		"here/c/1.0/p.vnnlib":                 "",
	}, Options{Results: []string{"root"}, Benchmarks: []string{"here"}})
	fixture.Must(t, err)
	checkRanking(t, b, "a 1+1-0=20 200; b 0+0-1=-150 0")
}

func TestARenamedFolderIsTheSameBenchmark(t *testing.T) {
	for _, local := range []string{"acas", "acas_2023", "third"} {
		files := map[string]string{
			"ours.csv":   rows("acas/1.0", "p:unsat:1 q:unsat:11") + rows("other", "x:unsat:1"),
			"theirs.csv": rows("acas_2023/1.0", "p:sat:1 q:unsat:1 r:unsat:1"),

			"theirs/2026_acas_2023/n_p.counterexample": "strict",
			"here/" + local + "/1.0/instances.csv":     "n.onnx,p.vnnlib,10\nn.onnx,q.vnnlib,10\n",
			"here/" + local + "/1.0/n.onnx":            "",
			"here/" + local + "/1.0/p.vnnlib":          "",
		}
		b, err := scoreTree(t, files, Options{Results: []string{"."}, Benchmarks: []string{"here"}, Categories: []string{"acas"}})
		fixture.Must(t, err)
		checkRanking(t, b, "theirs 2+1-0=30 100; ours 0+0-1=-150 0")
		checkNotes(t, b, "acas is scored as acas_2023", "from the benchmark "+local, "ours: 1 verdict came after the timeout")
	}
}

func TestBenchmarksThatOnlyLookAlikeStayApart(t *testing.T) {
	for name, c := range map[string]struct {
		a, b string
		want int
	}{
		"one tool ran both":    {rows("c", "p:unsat:1") + rows("d", "p:unsat:1"), rows("d", "p:unsat:1"), 2},
		"few shared instances": {rows("c", "p:unsat:1 q:unsat:1"), rows("d", "p:unsat:1 r:unsat:1"), 2},
		"two equal matches":    {rows("c_2022", "p:unsat:1") + rows("c_2023", "p:unsat:1"), rows("c", "p:unsat:1"), 3},
	} {
		b, err := scoreTree(t, map[string]string{"a.csv": c.a, "b.csv": c.b}, Options{Results: []string{"."}})
		fixture.Must(t, err)
		if len(b.Benchmarks) != c.want {
			t.Errorf("%s: got %d benchmarks, want %d", name, len(b.Benchmarks), c.want)
		}
	}
}

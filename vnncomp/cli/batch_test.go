package cli

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestBatchInShardsMergedAndScored(t *testing.T) {
	list := save(t, "instances.csv", fmt.Sprintf("%s,%s,60\n%[1]s,%[3]s,60\n",
		example("distance.onnx"), example("distance.vnnlib"), example("distance-violated.vnnlib")))
	dir := t.TempDir()
	first, second, all := filepath.Join(dir, "1"), filepath.Join(dir, "2"), filepath.Join(dir, "all")
	deepmip(t, "batch", list, "--shard=1/2", "--out", first).expect(0, `Results in`, `^\[1/1\] unsat `)
	deepmip(t, "batch", list, "--shard=2/2", "--out", second).expect(0, `Results in`, `^\[1/1\] sat `)
	deepmip(t, "batch", list, "--shard=2/2", "--out", second).expect(0, `Results in`, `^resuming: 1 of 1 .*\n$`)
	deepmip(t, "batch", list, "--timeout=5", "--out", second).expect(1, `^$`, `made with --timeout at its default, not 5`)
	deepmip(t, "batch", "--merge", first, second, "--out", all).expect(0, ` 2 +1 +1 +0 +0 +0 `, `^$`)
	deepmip(t, "score", all, "--html", filepath.Join(dir, "report.html")).
		expect(0, `1 +all +2 +2 +1 +1 +0 +20 +100.0 (?s:.*)Witnesses replayed: 1 strict`, `^$`)
}

func TestBatchFlags(t *testing.T) {
	deepmip(t, "batch", "--help").expect(0, `one\s+job,\s+because`, `^$`)
	for _, shard := range []string{"0/2", "3/2", "2"} {
		deepmip(t, "batch", "x", "--out=y", "--shard", shard).expect(2, `^$`, `expected I/N`)
	}
	deepmip(t, "batch", "x", "--out=y", "--merge", "--timeout=1").expect(1, `^$`, `no other flag`)
}

func TestScoreReplacesNoInput(t *testing.T) {
	bench := filepath.Join(fixture.Tree(t, map[string]string{
		"=1+1/instances.csv": "n.onnx,p.vnnlib,60\nn.onnx,q.vnnlib,60\n",
		"=1+1/n.onnx":        contents(distance),
		"=1+1/p.vnnlib.gz":   contents(violated),
		"=1+1/q.vnnlib":      contents(holds),
	}), "=1+1")
	out := t.TempDir()
	deepmip(t, "batch", bench, "--shard=1/2", "--out", out).expect(0, `Results in`, `sat `)
	for _, input := range []string{
		filepath.Join(out, "results.csv"), filepath.Join(out, "batch.json"), filepath.Join(out, "counterexamples", "=1+1", "n_p.counterexample"),
		filepath.Join(bench, "instances.csv"), filepath.Join(bench, "n.onnx"), filepath.Join(bench, "p.vnnlib.gz"),
	} {
		before := contents(input)
		deepmip(t, "score", out, "--benchmarks", bench, "--html", input).expect(1, ``, `--html would overwrite`)
		if contents(input) != before {
			t.Errorf("%s was replaced", input)
		}
	}
	tool := save(t, "ranking.csv", contents(filepath.Join(out, "results.csv")))
	deepmip(t, "score", tool, "--export", filepath.Dir(tool)).expect(1, `(?m)^=1\+1 \(1 instance\)`, `ranking.csv, which this run reads`)

	page := filepath.Join(out, "report.html")
	for range 2 {
		deepmip(t, "score", out, "--html", page, "--export", out).expect(0, `Ranking \(incomplete\)`, `^$`)
	}
	if !strings.Contains(contents(page), "Incomplete.") || !strings.HasPrefix(contents(filepath.Join(out, "results.csv")), "'=1+1,") {
		t.Error("the page does not say that the batch is unfinished, or the category is a formula")
	}
}

package cli

import (
	"fmt"
	"path/filepath"
	"testing"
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

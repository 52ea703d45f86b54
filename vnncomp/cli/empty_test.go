package cli

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnEmptyRegionIsReported(t *testing.T) {
	const warning = `^deepmip: warning: the region is empty.*\n$`
	for _, contradiction := range []string{
		"(assert (>= X_0 2))",
		"(assert (>= (+ X_0 X_1) 1)) (assert (<= (+ X_0 X_1) 0.5))",
		"(assert (>= (+ (abs X_0) (abs X_1)) 3))",
	} {
		query := save(t, "empty.vnnlib", contents(violated)+contradiction)
		deepmip(t, "verify", distance, query).expect(0, `^unsat\n$`, warning)
		deepmip(t, "verify", distance, query, "--json").expect(0, `^{"verdict":"unsat",.*"empty":true`, warning)
		deepmip(t, "run-instance", distance, query, filepath.Join(t.TempDir(), "result"), "300").expect(0, `^unsat\n$`, warning)

		out := t.TempDir()
		list := save(t, "instances.csv", fmt.Sprintf("%s,%s,300\n%[1]s,%[3]s,300\n", distance, query, holds))
		deepmip(t, "batch", list, "--out", out).expect(0, ` 2 +2 +0 `, `unsat .*empty.vnnlib: the region is empty`)
		logs := must(filepath.Glob(filepath.Join(out, "logs", "*", "*")))
		if len(logs) != 1 || !strings.Contains(contents(logs[0]), "the region is empty") {
			t.Errorf("%s: the logs are %v", contradiction, logs)
		}
	}
	if got := deepmip(t, "verify", distance, holds, "--json").expect(0, `"unsat"`, `^$`); strings.Contains(got, "empty") {
		t.Errorf("got %s", got)
	}
}

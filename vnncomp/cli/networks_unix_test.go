//go:build unix

package cli

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// The two copies of the example differ by 1 where one gets (0.5, 0.5) and the other (0, 0).
const twoNetworksQuery = `(vnnlib-version <2.0>)
(declare-network f (declare-input A float32 [1,2]) (declare-output B float32 [1,1]))
(declare-network g (isomorphic-to f) (declare-input C float32 [1,2]) (declare-output D float32 [1,1]))
(assert (and (>= A[0,0] 0) (<= A[0,0] 1) (>= A[0,1] 0) (<= A[0,1] 1)))
(assert (and (>= C[0,0] 0) (<= C[0,0] 1) (>= C[0,1] 0) (<= C[0,1] 1)))
(assert (< B[0,0] D[0,0]))
`

func TestBatchAndScoreOnListsOfNetworks(t *testing.T) {
	model := fixture.Read(t, example("distance.onnx"))
	answer := func(a string) string {
		return fmt.Sprintf(`echo "$3"; printf '%%s\n' sat 'A float32 [1,2]' %s %[1]s 'B float32 [1,1]' 0 'C float32 [1,2]' 0 0 'D float32 [1,1]' 1 >"$5"`, a)
	}
	tools := map[string]string{"right": answer("0.5"), "wrong": answer("1"), "prover": `echo unsat >"$5"`}
	files := map[string]string{
		"it's here/benchmarks/pair/1.0/instances.csv":   "other.onnx,other.vnnlib,60\n",
		"it's here/benchmarks/pair/2.0/instances.csv":   `"[('f', './onnx/a.onnx'), ('g', 'onnx/b.onnx')]",./vnnlib/q.vnnlib,60`,
		"it's here/benchmarks/pair/2.0/onnx/a.onnx":     model,
		"it's here/benchmarks/pair/2.0/onnx/b.onnx.gz":  model,
		"it's here/benchmarks/pair/2.0/vnnlib/q.vnnlib": twoNetworksQuery,
	}
	for name, script := range tools {
		files[name+"/prepare_instance.sh"], files[name+"/run_instance.sh"] = "", script
	}
	root := fixture.Tree(t, files)
	t.Chdir(root)
	for name := range tools {
		for range 2 { // the second reads the row back
			deepmip(t, "batch", "it's here", "--vnnlib", "2.0", "--tool", name, "--out", filepath.Join("out", name)).expect(0, ``, ``)
		}
	}

	given, err := suite.ParseModels(fixture.Read(t, "out/right/logs/pair/f_g_q.log"))
	if err != nil || len(given) != 2 || given[1].Name != "g" || !strings.HasSuffix(given[1].Path, "it's here/benchmarks/pair/2.0/onnx/b.onnx") {
		t.Errorf("the tool was given %v (%v)", given, err)
	}
	folder := strings.ReplaceAll(root, "'", `\'`) + `/it\'s here/benchmarks/pair/2.0/onnx/`
	if row := fixture.Read(t, "out/right/results.csv"); !strings.HasPrefix(row, `pair,"[('f', '`+folder+`a.onnx'), ('g', '`+folder+`b.onnx')]",`) || strings.Count(row, "\n") != 1 {
		t.Errorf("results.csv has %s", row)
	}
	out := deepmip(t, "score", "out").expect(0, ``, ``)
	text := strings.Join(strings.Fields(out), " ")
	for _, want := range []string{
		"1 right 1 1 0 1 0 10 100.0",
		"vnnlib/q.vnnlib prover right (strict), wrong (rejected)",
		"prover unsat refuted by a strict witness",
		"wrong sat witness rejected: the assertion on line 6 fails",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, out)
		}
	}
}

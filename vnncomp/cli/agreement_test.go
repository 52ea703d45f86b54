package cli

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"testing"

	"deepmip/engine"
	"deepmip/vnncomp"
	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// dispute is a property that holds for a model as it is written, and fails for it as it may be run.
// Its query asks the same as robustness does with its sample and flags.
type dispute struct {
	model, query, witness string
	sample                string
	flags                 []string
}

var (
	saturatingSum = dispute{
		model: int8Sum, query: int8SumAtMost("40000"), witness: "((X_0 200) (X_1 200) (Y_0 32767))",
		sample: "1,200,200", flags: []string{"--epsilon=1", "--threshold=40000"},
	}
	thinMargin = dispute{
		model: lossy, witness: "((X_0 1.5) (Y_0 2))",
		query:  "(declare-const X_0 Real) (declare-const Y_0 Real) (assert (and (>= X_0 1.25) (<= X_0 1.5) (>= Y_0 1.75)))",
		sample: "0,1.375", flags: []string{"--epsilon=0.125", "--threshold=1.75"},
	}
)

func withoutRuntime(t *testing.T) {
	t.Setenv("DEEPMIP_ONNXRUNTIME", filepath.Join(t.TempDir(), "absent"))
}

func needRuntime(t *testing.T) {
	if err := onnxruntime.Available(); err != nil {
		t.Skip(err)
	}
}

func TestCommandsAgreeWithoutARuntime(t *testing.T) {
	withoutRuntime(t)
	saturatingSum.expect(t, "unknown", "too close to call")
	thinMargin.expect(t, "unknown", "too close to call")
}

func TestCommandsAgreeWithARuntime(t *testing.T) {
	needRuntime(t)
	verdict, grade := "unknown", "rejected"
	if onnxruntime.Saturates() {
		verdict, grade = "sat", "strict"
	}
	saturatingSum.expect(t, verdict, grade)
	saturatingSum.expectFromGo(t, verdict)
	thinMargin.expect(t, "sat", "strict")
	thinMargin.expectFromGo(t, "sat")
}

// expect checks the verdict of every command that gives one, and the grade of the witness.
func (d dispute) expect(t *testing.T, verdict, grade string) {
	t.Helper()
	root := fixture.Tree(t, map[string]string{
		"bench/n.onnx": d.model, "bench/p.vnnlib": d.query, "bench/instances.csv": "n.onnx,p.vnnlib,300\n",
		"sample.csv": d.sample, "tool/bench/n_p.counterexample": d.witness,
	})
	in := func(path string) string { return filepath.Join(root, path) }
	model, query, first := in("bench/n.onnx"), in("bench/p.vnnlib"), "^"+verdict+"\n"

	deepmip(t, "verify", model, query).expect(0, first, "")
	deepmip(t, "verify", model, query, "--arithmetic=real").expect(0, "^unsat\n", "^$")
	deepmip(t, "run-instance", model, query, in("result"), "300").expect(0, first, "")
	if !regexp.MustCompile(first).MatchString(contents(in("result"))) {
		t.Errorf("the result file says %q, want %s", contents(in("result")), verdict)
	}
	deepmip(t, "batch", in("bench"), "--out", in("out")).expect(0, "", `^\[1/1\] `+verdict+" ")

	robustness := append([]string{"robustness", model, in("sample.csv"), "--label-column=first", "--scale=1", "--no-clip", "--json"}, d.flags...)
	outcome := map[string]string{"sat": "violated", "unknown": "undecided"}[verdict]
	deepmip(t, robustness...).expect(0, `"verdict":"`+outcome+`"`, "")
	deepmip(t, append(robustness, "--arithmetic=real")...).expect(0, `"verdict":"proved"`, "")

	code := map[string]int{"rejected": 1}[grade]
	deepmip(t, "check", model, query, in("tool/bench/n_p.counterexample")).expect(code, "^"+grade+"\n", "^$")
	fixture.Write(t, in("tool/results.csv"), fmt.Sprintf("bench,%s,%s,0,sat,1\n", model, query))
	deepmip(t, "score", in("tool")).expect(0, "Witnesses replayed: 1 "+grade, "^$")
	if verdict == "sat" {
		deepmip(t, "check", model, query, in("result")).expect(0, "^strict\n", "^$")
		deepmip(t, "score", in("out")).expect(0, "Witnesses replayed: 1 strict", "^$")
	}
}

func (d dispute) expectFromGo(t *testing.T, verdict string) {
	t.Helper()
	in := must(vnncomp.Load(t.Context(), save(t, "p.vnnlib", d.query), []vnncomp.Model{{Path: save(t, "n.onnx", d.model)}}))
	for arithmetic, want := range map[engine.Arithmetic]string{"": verdict, engine.Real: "unsat"} {
		if got := must(engine.Verify(t.Context(), in.Problem(), engine.Options{Arithmetic: arithmetic})); got.Verdict.String() != want {
			t.Errorf("%s arithmetic: got %v, want %s", cmp.Or(arithmetic, "default"), got.Verdict, want)
		}
	}
}

package cli

import (
	"path/filepath"
	"strings"
	"testing"
)

// The output of distance.onnx is 2·max(|relu(x0) - 1/2|, |relu(x1) - 1/2|).

func TestOptimize(t *testing.T) {
	model, nearCentre := example("distance.onnx"), example("distance-violated.vnnlib")
	for _, c := range []struct {
		flag, term string
		optimum    float64
	}{
		{"--maximize", "Y_0", 0.25},
		{"--minimize", "Y_0", 0},
		{"--maximize", "(+ (* 0.1 X_0) X_1 0.3)", 0.9875},
		{"--minimize", "(* X_0 X_1)", 0.140625},
	} {
		var got struct {
			Status       string
			Lower, Upper float64
			Inputs       []float64
		}
		deepmip(t, "optimize", model, nearCentre, c.flag, c.term, "--json").decode(&got)
		if got.Status != "optimal" || got.Lower > c.optimum || got.Upper < c.optimum || got.Upper-got.Lower > 1e-4 || len(got.Inputs) != 2 {
			t.Errorf("%s %s gives %+v, but the optimum is %v", c.flag, c.term, got, c.optimum)
		}
	}
	deepmip(t, "optimize", model, nearCentre, "--maximize", "Y_0", "--gap", "0.5").expect(0, `^optimal\nlower \S+\nupper \S+\n\(\(X_0 `, "the bounds hold")
	deepmip(t, "optimize", model, nearCentre, "--maximize", "Y_0", "--gap", "1e-12").expect(0, `^stalled\nlower 0.2(5|499)\d*\nupper 0.250`, "--arithmetic real")
	deepmip(t, "optimize", model, example("distance.vnnlib"), "--minimize", "Y_0").expect(0, `^infeasible\nlower \+Inf\nupper \+Inf\n$`, "the bounds hold")
}

func TestOptimizeRefusesBadTerms(t *testing.T) {
	optimize := func(flags ...string) *process {
		return deepmip(t, append([]string{"optimize", example("distance.onnx"), example("distance.vnnlib")}, flags...)...)
	}
	optimize().expect(exitUsage, "^$", "--maximize")
	optimize("--maximize", "Y_0", "--minimize", "Y_0").expect(exitUsage, "^$", "--maximize")
	optimize("--maximize", "Y_0", "--gap", "0").expect(exitUsage, "^$", "a positive number")
	optimize("--maximize", "(+ Y_0 Y_3)").expect(exitFailure, "^$", "--maximize:1:8: ")
	for _, term := range []string{"(+ Y_0", "Y_0 Y_0", "Y_0 0)) (assert (>= Y_0", "(<= Y_0 1)", " ", "; nothing"} {
		optimize("--minimize", term).expect(exitFailure, "^$", "--minimize:1:")
	}
}

func TestCounterexamplesAreSavedAndChecked(t *testing.T) {
	model, violated, holds := example("distance.onnx"), example("distance-violated.vnnlib"), example("distance.vnnlib")
	printed := deepmip(t, "verify", model, violated, "--worst", "--counterexamples", "4", "--json").
		expect(0, `"failed":\[\{"line":11,"formula":"\(<= Y_0 0.25\)"\}\].*"violation":\[0.2(5|499)\d*,0.250`, "^$")
	if n := strings.Count(printed, `"failed"`); n != 5 {
		t.Errorf("%d points are described, in place of the first and a list of 4", n)
	}
	saved := save(t, "result.json", printed)
	deepmip(t, "check", model, violated, saved).expect(0, "^strict\n", "^$")
	deepmip(t, "check", model, violated, saved, "--strict").expect(int(exitViolated), "^strict\n", "^$")
	deepmip(t, "check", model, holds, saved, "--strict").expect(exitFailure, "^rejected\n", "^$")

	secondIsWrong := `{"inputs":[0.5,0.5],"outputs":[0],"counterexamples":[{"inputs":[0.5,0.5],"outputs":[0]},{"inputs":[1,1],"outputs":[0]}]}`
	deepmip(t, "check", model, violated, save(t, "wrong.json", secondIsWrong)).expect(exitFailure, "^rejected\ncounterexample 2: ", "^$")
	deepmip(t, "check", model, violated, save(t, "short.json", `{"inputs":[1]}`)).expect(exitFailure, "^$", "short.json: the result is of another query")
	deepmip(t, "check", model, violated, save(t, "cut.json", `{"inputs":[1`)).expect(exitFailure, "^$", "cut.json: ")

	certificate := filepath.Join(t.TempDir(), "proof.cert")
	proved := deepmip(t, "verify", model, holds, "--certificate", certificate, "--json").expect(0, `"unsat"`, "^$")
	deepmip(t, "check", model, holds, save(t, "proved.json", proved), "--strict").expect(0, "^valid\n", "^$")
}

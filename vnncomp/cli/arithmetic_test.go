package cli

import (
	"strings"
	"testing"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// A machine may round x + 2²⁴ up, so taking 2²⁴ off again can leave more than x.
var lossy = fixture.Model(
	fixture.Input("x", 1, 1), fixture.Output("y", 1, 1), fixture.Initializer("big", []int{1}, 1<<24),
	fixture.Node("sum", "Add", "x", "big"), fixture.Node("y", "Sub", "sum", "big"),
)

// reaches asks whether the output reaches a limit, for an input between 1.25 and 1.5.
func reaches(element, limit string) string {
	return `(vnnlib-version <2.0>)
(declare-network f (declare-input X ` + element + ` [1]) (declare-output Y ` + element + ` [1]))
(assert (and (>= X[0] 1.25) (<= X[0] 1.5)))
(assert (>= Y[0] ` + limit + `))
`
}

func TestArithmetic(t *testing.T) {
	withoutRuntime(t)
	model := save(t, "lossy.onnx", lossy)
	for _, c := range []struct{ element, limit, flag, want string }{
		{"real", "100.0", "", `"unsat","arithmetic":"machine"`},
		{"real", "100.0", "real", `"unsat","arithmetic":"real"`},
		{"real", "1.75", "real", `"unsat","arithmetic":"real"`},
		{"real", "1.75", "", `"unknown","reason":".*only a runtime can tell`},
		{"real", "1.75", "machine", `"unknown","reason":".*only a runtime can tell`},
		{"float32", "100.0", "", `"unsat","arithmetic":"machine"`},
		{"float32", "1.75", "", `"unknown","reason":".*allowance for a runtime's rounding.*--arithmetic real proves`},
		{"float32", "1.75", "real", `"unsat","arithmetic":"real"`},
	} {
		args := []string{"verify", model, save(t, "query.vnnlib", reaches(c.element, c.limit)), "--json", "--threads", "1"}
		if c.flag != "" {
			args = append(args, "--arithmetic", c.flag)
		}
		deepmip(t, args...).expect(0, `^\{"verdict":`+c.want, `^$`)
	}
}

func TestExplanationNamesTheArithmetic(t *testing.T) {
	for proved, want := range map[engine.Arithmetic]string{
		engine.Machine:     "however a runtime rounds",
		engine.Statistical: "statistical allowance for a runtime's rounding",
		engine.Real:        "in real arithmetic only",
	} {
		got := explain(engine.Result{Verdict: engine.Unsat, Arithmetic: proved}, engine.Auto, stopped{}, time.Second)
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %q", proved, got)
		}
	}
}

func TestRobustnessArithmetic(t *testing.T) {
	for _, arithmetic := range []string{"real", "machine"} {
		deepmip(t, "robustness", brighter, pictures, "--epsilon", "0.1", "--rows", "0", "--json", "--arithmetic", arithmetic).
			expect(0, `"verdict":"proved".*"arithmetic":"`+arithmetic+`"`, "")
	}
}

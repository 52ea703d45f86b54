package instance

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

func TestCheck(t *testing.T) {
	first := scalarDeclarations + "(assert (and (>= X_0 0.7) (<= X_0 1) (>= X_1 0) (<= X_1 1)))\n(assert (or (and (>= X_1 0.5) (>= Y_0 1.5)) (<= Y_1 0.2)))"
	second := strings.NewReplacer("X_0", "X[0]", "X_1", "X[1]", "Y_0", "Y[0]", "Y_1", "Y[1]").Replace(strings.Replace(first, scalarDeclarations, tensorDeclarations, 1))
	instances := []*Instance{loadDoubling(t, first), loadDoubling(t, second)}
	if onnxruntime.Available() != nil { // a tie needs a runtime, and every runtime doubles exactly
		for _, in := range instances {
			in.problem.Runtime = func(x []float64) ([]float64, error) { return []float64{2 * x[0], 2 * x[1]}, nil }
		}
	}
	for _, c := range []struct {
		x      [2]float64
		grades [2]Grade // for each version
		line   int
	}{
		{[2]float64{0.75, 0.5}, [2]Grade{Strict, Strict}, 0},
		{[2]float64{0.7, 0}, [2]Grade{Strict, Strict}, 0}, // bounds are rounded to float32 too
		{[2]float64{1.00005, 0.5}, [2]Grade{Tolerated, Tolerated}, 2},
		{[2]float64{1.0002, 0.5}, [2]Grade{Rejected, Rejected}, 2},
		{[2]float64{0.74999, 0.5}, [2]Grade{Rejected, Rejected}, 3},
		{[2]float64{0.75, 0.49995}, [2]Grade{Tolerated, Rejected}, 3}, // an input in a mixed assertion
		{[2]float64{0.75, 0.1}, [2]Grade{Rejected, Strict}, 3},        // an output equal to 0.2 in float32
		{[2]float64{math.NaN(), 0}, [2]Grade{Rejected, Rejected}, 0},
	} {
		for version, in := range instances {
			var witness strings.Builder
			if err := in.WriteWitness(&witness, c.x[:], []float64{9, 9}); err != nil {
				t.Fatal(err)
			}
			got, err := in.Check(strings.NewReader("sat\n" + witness.String()))
			if want := c.grades[version]; err != nil || got.Grade != want || want != Strict && (got.Line != c.line || got.Reason == "") {
				t.Errorf("version %d at %v: got %+v, %v, want %v", version+1, c.x, got, err, want)
			}
		}
	}
	for witness, want := range map[string]string{
		"((X_0 0.71875)(X_1 1))": "the assertion on line 3 fails: (>= Y_0 1.5) is off by 0.0625",
		"((X_0 1)\n(X_2 1))":     `malformed witness: line 2: unexpected "X_2", expected X_1 or Y_0`,
	} {
		if got, err := instances[0].Check(strings.NewReader(witness)); err != nil || got.Grade != Rejected || got.Reason != want {
			t.Errorf("got %+v, %v, want %s", got, err, want)
		}
	}
}

func TestCheckReplaysHiddenTensors(t *testing.T) {
	in := loadDoubling(t, strings.Replace(tensorDeclarations, "(declare-output", `(declare-hidden H float32 [2] "h")(declare-output`, 1)+
		tensorBox+"(assert (and (== H[1] 0.25) (== Y[1] 0.5)))")
	for x, want := range map[float64]Grade{0.25: Strict, 0.5: Rejected} {
		witness := fmt.Sprintf("X real [2]\n0\n%v\nH real [2]\n0\n0\nY real [2]\n0\n0\n", x)
		if got, err := in.Check(strings.NewReader(witness)); err != nil || got.Grade != want {
			t.Errorf("at %v: got %+v, %v", x, got, err)
		}
	}
}

// loadAbsorbing loads y = relu(x + 1000) - 1000, which is x in the reals and a multiple of 2⁻¹⁴ in float32.
func loadAbsorbing(t *testing.T, assertion string) *Instance {
	t.Helper()
	model := fixture.Model(fixture.Node("s", "Add", "x", "c"), fixture.Node("r", "Relu", "s"), fixture.Node("y", "Sub", "r", "c"),
		fixture.Initializer("c", []int{2}, 1000, 1000), fixture.Input("x", fixture.Float32, 2), fixture.Output("y", fixture.Float32, 2))
	query := saveText(t, "q.vnnlib", scalarDeclarations+scalarBox+"(assert "+assertion+")")
	in, err := Load(t.Context(), query, []suite.Model{{Path: saveText(t, "m.onnx", model)}})
	fixture.Must(t, err)
	return in
}

// thinWitness gives y = 0.10001 in the reals, and 0.10004 in float32.
const thinWitness = "((X_0 0.10001)(X_1 0.5))"

func TestOnlyAThinMarginNeedsTheRuntime(t *testing.T) {
	for assertion, want := range map[string]Grade{
		"(>= Y_0 0.10002)":                    Close,
		"(<= Y_0 0.10002)":                    Close,
		"(not (< (* 2 (- Y_0)) -0.20004))":    Close,
		"(!= Y_0 0.10002)":                    Close,
		"(>= Y_0 0.09)":                       Strict,
		"(== Y_1 0.5)":                        Strict,
		"(or (>= Y_0 0.10002) (> Y_1 Y_0))":   Strict,
		"(not (< Y_0 0.11))":                  Rejected,
		"(and (>= Y_0 0.10002) (> Y_1 0.5))":  Rejected,
		"(and (>= Y_0 0.10002) (<= X_1 0.4))": Rejected,
	} {
		in := loadAbsorbing(t, assertion)
		called := false
		in.problem.Runtime = func([]float64) ([]float64, error) {
			called = true
			return nil, errors.ErrUnsupported
		}
		got, err := in.Check(strings.NewReader(thinWitness))
		if err != nil || got.Grade != want || called != (want == Close) {
			t.Errorf("%s: got %+v, %v, want %v; the runtime was called: %t", assertion, got, err, want, called)
		}
	}
}

func TestAWitnessThatTheRuntimeCannotRunIsRejected(t *testing.T) {
	in := loadAbsorbing(t, "(>= Y_0 0.10002)")
	in.problem.Runtime = func([]float64) ([]float64, error) { return nil, errors.New("index out of range") }
	if got, err := in.Check(strings.NewReader(thinWitness)); err != nil || got.Grade != Rejected || got.Reason != "index out of range" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestOnnxruntimeDecidesAThinMargin(t *testing.T) {
	if err := onnxruntime.Available(); err != nil {
		t.Skip(err)
	}
	for assertion, want := range map[string]Grade{"(>= Y_0 0.10002)": Strict, "(<= Y_0 0.10002)": Rejected} {
		got, err := loadAbsorbing(t, assertion).Check(strings.NewReader(thinWitness))
		if err != nil || got.Grade != want || !got.ByRuntime {
			t.Errorf("%s: got %+v, %v, want %v", assertion, got, err, want)
		}
	}
}

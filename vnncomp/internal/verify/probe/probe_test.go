package probe

import (
	"math"
	"path/filepath"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnnlib"
)

func load(t *testing.T, operator string, element int) *network.Network {
	t.Helper()
	model := fixture.Model(fixture.Input("x", element, 2), fixture.Node("y", operator, "x"), fixture.Output("y", element, 2))
	net, err := onnx.Load(t.Context(), filepath.Join(fixture.Tree(t, map[string]string{"m.onnx": model}), "m.onnx"))
	fixture.Must(t, err)
	return net
}

func explore(t *testing.T, element int, assertions string) Survey {
	t.Helper()
	const declarations = "(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real) (declare-const Y_1 Real)"
	query, err := vnnlib.Parse(t.Context(), "q", declarations+assertions)
	fixture.Must(t, err)
	survey, err := Explore(t.Context(), query, []*network.Network{load(t, "Neg", element)}, engine.Options{})
	fixture.Must(t, err)
	return survey
}

const square = "(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1)))"

func TestEmptiness(t *testing.T) {
	for assertion, empty := range map[string]bool{
		"(> Y_0 5)":                                         false,
		"(and (> Y_0 5) (< Y_0 4))":                         false,
		"(or (> X_0 2) (> Y_0 5))":                          false,
		"(= X_0 0.1)":                                       false,
		"(= (+ X_0 X_1) 0.375)":                             false,
		"(not (and (< X_0 2) (< Y_0 5)))":                   false,
		"(not (or (< X_0 2) (< Y_0 5)))":                    true,
		"(and (> X_0 1) (> Y_0 5))":                         true,
		"(> (+ X_0 X_1) 2.5)":                               true,
		"(and (> (- X_0 X_1) 0.001) (> (- X_1 X_0) 0.001))": true,
		"(<= (+ (* (- X_0 2) (- X_0 2)) (* (- X_1 2) (- X_1 2))) 1.9)": true,
	} {
		survey := explore(t, fixture.Float32, square+"(assert "+assertion+")")
		if survey.Empty != empty || (len(survey.Points) == 0) != empty {
			t.Errorf("%s: empty is %v, with %d points", assertion, survey.Empty, len(survey.Points))
		}
	}
}

func TestEmptyPart(t *testing.T) {
	const empty = "(and (> X_0 2) (> Y_0 5))"
	survey := explore(t, fixture.Float32, square+"(assert (or (and (= X_0 0.37) (> Y_1 5)) "+empty+"))")
	if survey.Empty || len(survey.EmptyParts) != 1 || survey.EmptyParts[0].String() != empty {
		t.Errorf("got %v and %v", survey.Empty, survey.EmptyParts)
	}
}

func TestPointsFillABall(t *testing.T) {
	survey := explore(t, fixture.Float32, "(assert (<= (+ (abs (- X_0 5)) (abs X_1)) 1))")
	var distances []float64
	for _, p := range survey.Points {
		distances = append(distances, math.Abs(p[0]-5)+math.Abs(p[1]))
	}
	if slices.Min(distances) > 0.1 || slices.Max(distances) < 0.9 || slices.Max(distances) > 1 {
		t.Errorf("the distances are from %v to %v", slices.Min(distances), slices.Max(distances))
	}
}

func TestPointsAreFiniteAndOfTheInputsType(t *testing.T) {
	for _, p := range explore(t, fixture.Int64, "(assert (and (>= X_0 0.5) (<= X_0 3.5)))").Points {
		if p[0] < 1 || p[0] > 3 || math.Mod(p[0], 1) != 0 || math.Mod(p[1], 1) != 0 {
			t.Fatalf("got the point %v", p)
		}
	}
}

func TestCompare(t *testing.T) {
	net := load(t, "Tanh", fixture.Float32)
	inputs := []float64{0, 1}
	for _, c := range []struct {
		outputs []float64
		differs int
	}{
		{[]float64{0, float64(float32(math.Tanh(1)))}, -1},
		{[]float64{1e-7, math.Tanh(1)}, -1},
		{[]float64{0, math.Tanh(1) + 1e-4}, 1},
		{[]float64{math.NaN(), math.Tanh(1)}, 0},
		{[]float64{0, math.Inf(1)}, 1},
	} {
		difference, err := Compare(net, inputs, c.outputs)
		fixture.Must(t, err)
		if (difference == nil) != (c.differs < 0) || difference != nil && difference.Output != c.differs {
			t.Errorf("%v: got %+v", c.outputs, difference)
		}
	}
}

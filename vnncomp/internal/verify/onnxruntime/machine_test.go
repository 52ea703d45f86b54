package onnxruntime

import (
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// The errors that machine proofs allow each function must cover what the library really computes.
func TestMachineProofsCoverTheLibrary(t *testing.T) {
	needLibrary(t)
	const points = 200
	random := rand.New(rand.NewPCG(1, 1))
	for operator, within := range map[string][2]float64{
		"Sigmoid": {-30, 30}, "Tanh": {-12, 12}, "Erf": {-6, 6}, "Exp": {-30, 30}, "Softplus": {-30, 30}, "Softsign": {-100, 100},
		"Log": {0, 1000}, "Sqrt": {0, 1000}, "Reciprocal": {0, 1000}, "Sin": {-1000, 1000}, "Cos": {-1000, 1000},
		"Sinh": {-10, 10}, "Cosh": {-10, 10}, "Elu": {-20, 5}, "Selu": {-20, 5}, "Celu": {-20, 5}, "LeakyRelu": {-5, 5},
		"HardSigmoid": {-5, 5}, "HardSwish": {-5, 5}, "Softmax": {-40, 40}, "LogSoftmax": {-40, 40},
	} {
		path := filepath.Join(t.TempDir(), "function.onnx")
		fixture.Write(t, path, fixture.Model(
			fixture.Node("y", operator, "x"), fixture.Input("x", fixture.Float32, points), fixture.Output("y", fixture.Float32, points)))
		net, err := onnx.Load(t.Context(), path)
		if err != nil {
			t.Fatal(err)
		}
		x := make([]float64, points)
		for i := range x { // from the whole range down to a thousandth of it
			x[i] = float64(float32((within[0] + (within[1]-within[0])*random.Float64()) * math.Pow(10, -float64(i%4))))
		}
		y, err := New(Model{Path: path, Inputs: net.Inputs(), Outputs: net.Outputs()}).Run(x)
		if err != nil {
			t.Fatal(err)
		}
		if provedImpossible(t, net, x, y) {
			t.Errorf("%s: a machine proof rules out the library's results", operator)
		}
		other := slices.Clone(y)
		other[0] += 1e-3 * (1 + math.Abs(y[0]))
		if !provedImpossible(t, net, x, other) {
			t.Errorf("%s: no machine proof rules out %v for %v", operator, other[0], y[0])
		}
	}
}

// provedImpossible reports whether there is a machine proof that a network never takes x to y.
func provedImpossible(t *testing.T, net *network.Network, x, y []float64) bool {
	t.Helper()
	var equal engine.Case
	for i, want := range y {
		for _, sign := range []float64{1, -1} {
			side := engine.Linear{Terms: []engine.Term{{Coef: sign, Var: engine.Output(i)}}, Const: -sign * want}
			equal = append(equal, engine.Constraint{Linear: side})
		}
	}
	p := engine.Problem{Networks: []*network.Network{net}, Regions: []engine.Region{{Lower: x, Upper: x, Cases: []engine.Case{equal}}}}
	result, err := engine.Verify(t.Context(), p, engine.Options{Arithmetic: engine.Machine, Method: engine.DeepPoly, NoAttack: true, Threads: 1})
	if err != nil {
		t.Fatal(err)
	}
	return result.Verdict == engine.Unsat
}

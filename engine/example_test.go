package engine_test

import (
	"context"
	"fmt"
	"log"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
)

// The network's output y lies in [0, 1] for inputs in [-1, 1]. A case describes what must not happen.
func ExampleVerify() {
	ctx := context.Background()
	net, err := onnx.Load(ctx, "../examples/distance.onnx")
	if err != nil {
		log.Fatal(err)
	}
	for _, level := range []float64{1.25, 0.75} {
		reached := engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: level} // level - y <= 0
		result, err := engine.Verify(ctx, engine.Problem{
			Networks: []*network.Network{net},
			Regions: []engine.Region{{
				Lower: []float64{-1, -1},
				Upper: []float64{1, 1},
				Cases: []engine.Case{{{Linear: reached}}},
			}},
		}, engine.Options{})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("y >= %v: %v\n", level, result.Verdict)
	}
	// Output:
	// y >= 1.25: unsat
	// y >= 0.75: sat
}

func ExampleBounds() {
	ctx := context.Background()
	net, err := onnx.Load(ctx, "../examples/distance.onnx")
	if err != nil {
		log.Fatal(err)
	}
	problem := engine.Problem{
		Networks: []*network.Network{net},
		Regions:  []engine.Region{{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}},
	}
	for _, method := range []engine.Method{engine.AlphaCROWN, engine.DeepMIP} {
		bounds, err := engine.Bounds(ctx, problem, engine.Options{Method: method})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: y <= %.2f\n", method, bounds.Outputs[0].Upper)
	}
	// Output:
	// alpha-crown: y <= 2.00
	// deepmip: y <= 1.00
}

// The output is 2·max(|x0 - 1/2|, |x1 - 1/2|) where both inputs are positive.
func ExampleOptimize() {
	ctx := context.Background()
	net, err := onnx.Load(ctx, "../examples/distance.onnx")
	if err != nil {
		log.Fatal(err)
	}
	problem := engine.Problem{
		Networks: []*network.Network{net},
		Regions:  []engine.Region{{Lower: []float64{0.25, 0.25}, Upper: []float64{0.6, 0.6}, Cases: []engine.Case{{}}}},
	}
	y := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}}
	optimum, err := engine.Optimize(ctx, problem, engine.Objective{Linear: y}, engine.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s: %.3f <= max y <= %.3f\n", optimum.Status, optimum.Lower, optimum.Upper)
	// Output:
	// optimal: 0.500 <= max y <= 0.500
}

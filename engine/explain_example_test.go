package engine_test

import (
	"context"
	"fmt"
	"log"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
)

func ExampleExplain() {
	ctx := context.Background()
	net, err := onnx.Load(ctx, "../examples/brighter.onnx")
	if err != nil {
		log.Fatal(err)
	}
	secondWins := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}, {Coef: -1, Var: engine.Output(1)}}}
	problem := engine.Problem{
		Networks: []*network.Network{net},
		Regions:  []engine.Region{{Lower: []float64{0, 0.25}, Upper: []float64{1, 0.625}, Cases: []engine.Case{{{Linear: secondWins}}}}},
	}
	e, err := engine.Explain(ctx, problem, []float64{0.75, 0.5}, nil, engine.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("needed:", e.Needed[0].Feature, "free:", e.Free)
	// Output: needed: 0 free: [1]
}

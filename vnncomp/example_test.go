package vnncomp_test

import (
	"context"
	"fmt"
	"log"

	"deepmip/engine"
	"deepmip/vnncomp"
)

func ExampleLoad() {
	ctx := context.Background()
	instance, err := vnncomp.Load(ctx, "../examples/distance.vnnlib", []vnncomp.Model{{Path: "../examples/distance.onnx"}})
	if err != nil {
		log.Fatal(err)
	}
	result, err := engine.Verify(ctx, instance.Problem(), engine.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Verdict)
	// Output: unsat
}

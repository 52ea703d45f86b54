package vnncomp_test

import (
	"context"
	"fmt"
	"log"
	"strings"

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

func ExampleInstance_WriteWitness() {
	ctx := context.Background()
	instance, err := vnncomp.Load(ctx, "../examples/distance-violated.vnnlib", []vnncomp.Model{{Path: "../examples/distance.onnx"}})
	if err != nil {
		log.Fatal(err)
	}
	result, err := engine.Verify(ctx, instance.Problem(), engine.Options{})
	if err != nil {
		log.Fatal(err)
	}
	var witness strings.Builder
	if err := instance.WriteWitness(&witness, result.Inputs, result.Outputs); err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Verdict, strings.Fields(witness.String())[0])
	// Output: sat ((X_0
}

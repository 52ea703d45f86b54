package vnncomp_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"deepmip/engine"
	"deepmip/engine/onnx"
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

// The query is about the first layer, whose result "h1" takes the place of the model's output.
func ExampleLoadPorts() {
	ctx := context.Background()
	models := []vnncomp.Model{{Path: "../examples/distance.onnx"}}
	instance, err := vnncomp.LoadPorts(ctx, "testdata/first-layer.vnnlib", models, onnx.Ports{Outputs: []string{"h1"}})
	if err != nil {
		log.Fatal(err)
	}
	result, err := engine.Verify(ctx, instance.Problem(), engine.Options{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(instance.Problem().Networks[0].Outputs()[0].Name, result.Verdict)
	// Output: h1 unsat
}

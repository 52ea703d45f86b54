package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"deepmip/engine/onnx"
)

// supportsCmd answers the questions of the VNN-LIB standard's solver interface.
type supportsCmd struct {
	ONNXOpsetVersions              bool `xor:"question" help:"The oldest and the newest opset."`
	ONNXElementTypes               bool `xor:"question" help:"The types for which proofs are sound."`
	ONNXOperators                  bool `xor:"question" help:"The operators. If types follow a name, it has a worst-case proof only in those."`
	VnnlibVersions                 bool `xor:"question" help:"The oldest and the newest version of VNN-LIB."`
	HiddenNodeTheories             bool `xor:"question" help:"Whether a query may name hidden nodes."`
	MultipleInputOutputTheories    bool `xor:"question" help:"Whether a network may have several inputs and outputs."`
	MultipleNetworkTheories        bool `xor:"question" help:"Whether a query may declare several networks."`
	MultipleNodeComparisonTheories bool `xor:"question" help:"Whether a comparison may mix a network's tensors."`
	ArithmeticComplexityTheories   bool `xor:"question" help:"The arithmetic that a comparison may use."`
	OptimisedDisjunctiveReasoning  bool `xor:"question" help:"Whether the cases of a disjunction share work."`
	SerialiseAssignments           bool `xor:"question" help:"Whether verify has the flag of this name."`
}

func (*supportsCmd) Help() string {
	return `Give one flag. The answer has one item on each line.

Example:

	deepmip supports --onnx-operators`
}

func (c *supportsCmd) Run() error {
	oldest, newest := onnx.Opsets()
	for _, question := range []struct {
		asked  bool
		answer []string
	}{
		{c.ONNXOpsetVersions, []string{strconv.Itoa(oldest), strconv.Itoa(newest)}},
		{c.ONNXElementTypes, elementTypes()},
		{c.ONNXOperators, typedOperators()},
		{c.VnnlibVersions, []string{"1.0", "2.0"}},
		{c.HiddenNodeTheories, []string{"NH", "H"}},
		{c.MultipleInputOutputTheories, []string{"SIO", "MIO"}},
		{c.MultipleNetworkTheories, []string{"SNET", "MENET", "MINET", "MNET"}},
		{c.MultipleNodeComparisonTheories, []string{"SNC", "MNC"}},
		{c.ArithmeticComplexityTheories, []string{"BND", "OUTC", "LIN", "POLY"}},
		{c.OptimisedDisjunctiveReasoning, []string{"true"}},
		{c.SerialiseAssignments, []string{"true"}},
	} {
		if question.asked {
			_, err := fmt.Println(strings.Join(question.answer, "\n"))
			return err
		}
	}
	return errors.New("supports needs one flag (see --help)")
}

func elementTypes() []string { return []string{"real", "float16", "float32", "float64"} }

// typedOperators lists the operators, each with the types in which its proofs are sound. By the standard, a name
// alone claims that for every element type.
func typedOperators() []string {
	lines := onnx.Operators()
	for i, name := range lines {
		sound := slices.DeleteFunc(elementTypes(), func(t string) bool { return t != "real" && !onnx.StatesRounding(name, t) })
		if len(sound) < len(elementTypes()) {
			lines[i] += " " + strings.Join(sound, " ")
		}
	}
	return lines
}

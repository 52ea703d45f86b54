package cli

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"deepmip/engine/onnx"
)

// modelFlags choose how the models are read.
type modelFlags struct {
	InputShape inputShapes `placeholder:"[NAME=]SHAPE" help:"The shape of an input, such as 1x20x8, or the length of a named dimension. It may be repeated. Default: a symbolic dimension is 1."`
	Output     []string    `placeholder:"NAME" sep:"none" help:"An output, or the result of any node, to take in place of the model's outputs. It may be repeated."`
	Normalize  bool        `help:"Apply the normalisation in a .nnet file, so that the query is in the units of the data."`
	Int8Sums   string      `name:"int8-sums" enum:",exact,saturating" default:"" placeholder:"HOW" help:"How products of quantised numbers add up: exact, or saturating, as in onnxruntime on x86 without VNNI. Default: a proof covers both."`
}

const saturating = "saturating"

func (f modelFlags) ports() onnx.Ports {
	return onnx.Ports{Shapes: f.InputShape, Outputs: f.Output, Normalize: f.Normalize, Saturate: f.Int8Sums == saturating, ExactSums: f.Int8Sums == "exact"}
}

func (f modelFlags) changesModel() bool {
	return len(f.InputShape) > 0 || len(f.Output) > 0 || f.Normalize || f.Int8Sums != ""
}

// inputShapes is a repeated flag, by name.
type inputShapes map[string][]int

// Decode implements kong.MapperValue.
func (s *inputShapes) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("shape", &text); err != nil {
		return err
	}
	equals := strings.LastIndex(text, "=")
	name, lengths := text[:max(equals, 0)], text[equals+1:]
	var shape []int
	for field := range strings.SplitSeq(strings.ReplaceAll(strings.Trim(lengths, "[]()"), ",", "x"), "x") {
		length, err := strconv.Atoi(strings.TrimSpace(field))
		if err != nil || length < 1 {
			return fmt.Errorf("expected positive lengths, such as 1x20x8 or tokens=1x20, but got %q", text)
		}
		shape = append(shape, length)
	}
	if (*s)[name] != nil {
		return fmt.Errorf("%q is a second shape for one input", text)
	}
	if *s == nil {
		*s = inputShapes{}
	}
	(*s)[name] = shape
	return nil
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/instance"
	"deepmip/vnncomp/internal/suite"
)

type inspectCmd struct {
	Model string `arg:"" help:"An ONNX model, or a list such as \"[('f', 'a.onnx'), ('g', 'b.onnx')]\"."`
	Query string `arg:"" optional:"" help:"A VNN-LIB query about it."`
}

func (*inspectCmd) Help() string {
	return `It lists every unsupported node at once, and then exits with 1.

Examples:

	deepmip inspect model.onnx
	deepmip inspect model.onnx property.vnnlib`
}

func (c *inspectCmd) Run(ctx context.Context) error {
	_, err := await(ctx, func() (struct{}, error) { return struct{}{}, c.inspect(ctx) })
	return err
}

func (c *inspectCmd) inspect(ctx context.Context) error {
	models, err := suite.ParseModels(c.Model)
	if err != nil {
		return err
	}
	var refusals []error
	for i, model := range models {
		summary, err := onnx.Inspect(ctx, model.Path)
		if err != nil {
			return err
		}
		if i > 0 {
			fmt.Println()
		}
		if _, err := fmt.Print(summaryText(model.Path, summary)); err != nil {
			return err
		}
		if n := len(summary.Unsupported); n > 0 {
			refusals = append(refusals, fmt.Errorf("%s: %s", model.Path, count(n, "unsupported node")))
		}
	}
	if len(refusals) > 0 || c.Query == "" {
		return errors.Join(refusals...)
	}
	in, err := instance.Load(ctx, c.Query, models)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("\n%s\n%s\n", c.Query, strings.TrimSuffix(in.Describe(), "\n"))
	return err
}

func summaryText(path string, s onnx.Summary) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%s: opset %d, %s, %s, %s\n\n", path, s.Opset,
		count(len(s.Layers), "layer"), count(s.Neurons, "neuron"), count(s.Weights, "weight"))
	for _, t := range s.Inputs {
		fmt.Fprintf(table, "input\t%s\t%s\t%v\n", printable(t.Name), t.Type, t.Shape)
	}
	for _, t := range s.Outputs {
		fmt.Fprintf(table, "output\t%s\t%s\t%v\n", printable(t.Name), t.Type, t.Shape)
	}
	fmt.Fprintln(table, "\noperator\tshape\tneurons\tnode")
	for _, layer := range s.Layers {
		shape, neurons := "?", ""
		if layer.Shape != nil {
			shape = fmt.Sprint(layer.Shape)
		}
		if layer.Neurons > 0 {
			neurons = strconv.Itoa(layer.Neurons)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", printable(layer.Operator), shape, neurons, printable(layer.Name))
	}
	if len(s.Unsupported) > 0 {
		fmt.Fprintln(table, "\nNot supported:")
	}
	for _, message := range s.Unsupported {
		fmt.Fprintf(table, "  %s\n", printable(message))
	}
	table.Flush()
	return text.String()
}

// printable quotes a name from a file if it could disturb the table or the terminal.
func printable(name string) string {
	if !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return strconv.Quote(name)
	}
	return name
}

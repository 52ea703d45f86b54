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
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/verify/instance"
)

type inspectCmd struct {
	Model string `arg:"" help:"An ONNX model, or a list such as \"[('f', 'a.onnx'), ('g', 'b.onnx')]\"."`
	Query string `arg:"" optional:"" help:"A VNN-LIB query about it."`
	JSON  bool   `help:"Print a JSON object for each model, one a line. It takes no query."`
	modelFlags
	memoryFlag
}

func (*inspectCmd) Help() string {
	return `It lists every unsupported node at once, and then exits with 1.

Examples:

	deepmip inspect model.onnx
	deepmip inspect model.onnx property.vnnlib`
}

// Validate is called by kong.
func (c *inspectCmd) Validate() error {
	if c.JSON && c.Query != "" {
		return errors.New("--json describes models only: leave out the query")
	}
	return nil
}

func (c *inspectCmd) Run(ctx context.Context) error {
	c.limitMemory()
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
		summary, err := onnx.InspectPorts(ctx, model.Path, c.ports())
		if err != nil {
			return err
		}
		if i > 0 && !c.JSON {
			fmt.Println()
		}
		if err := c.print(model.Path, summary); err != nil {
			return err
		}
		if n := len(summary.Unsupported); n > 0 {
			refusals = append(refusals, fmt.Errorf("%s: %s", model.Path, count(n, "unsupported node")))
		}
	}
	if len(refusals) > 0 || c.Query == "" {
		return errors.Join(refusals...)
	}
	in, err := instance.LoadPorts(ctx, c.Query, models, c.ports())
	if err != nil {
		return err
	}
	_, err = fmt.Printf("\n%s\n%s\n", c.Query, strings.TrimSuffix(in.Describe(), "\n"))
	return err
}

func (c *inspectCmd) print(path string, s onnx.Summary) error {
	if !c.JSON {
		_, err := fmt.Print(summaryText(path, s))
		return err
	}
	return printJSON(struct {
		Opset       int          `json:"opset"`
		Neurons     int          `json:"neurons"`
		Weights     int          `json:"weights"`
		Tensors     *tensorsJSON `json:"tensors"`
		Unsupported []string     `json:"unsupported,omitempty"`
	}{s.Opset, s.Neurons, s.Weights, newTensorsJSON(s.Inputs, s.Outputs), s.Unsupported})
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

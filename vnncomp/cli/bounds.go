package cli

import (
	"bufio"
	"context"
	"fmt"
	"math"
	"os"
	"text/tabwriter"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/instance"
)

type boundsCmd struct {
	instanceArgs
	Gap     gapFlag   `placeholder:"G" help:"Go on until each bound on an output is this near to a value that the output takes. Default: 0.0001, but only for about a second unless there is a --timeout."`
	Timeout timeLimit `placeholder:"SECONDS" help:"Print the bounds reached and exit within this time from the start. Default: no limit."`
	engineFlags
	arithmeticFlag
	Neurons bool `help:"Also bound the argument of every activation."`
	JSON    bool `help:"Print one JSON object."`
}

func (*boundsCmd) Help() string {
	return `The bounds hold for every input that meets the query's constraints on inputs. They are taken over boxes, which linear constraints on inputs narrow and holes in a range divide, and with equal inputs as one. Constraints on outputs play no part. Like a proof, the bounds cover the model as it is run, unless --arithmetic real asks for less.

Examples:

	deepmip bounds model.onnx property.vnnlib --method deeppoly
	deepmip bounds model.onnx property.vnnlib --method deepmip --neurons --json`
}

// namedBounds is an enclosure with the query's name for each output.
type namedBounds struct {
	engine.Enclosure
	names   []string
	tensors *tensorsJSON
	relaxed bool // the boxes hold inputs that the query excludes
}

func (c *boundsCmd) Run(ctx context.Context) error {
	ctx, cancel := withLimit(ctx, c.Timeout)
	defer cancel()
	enclosure, err := c.enclose(ctx)
	if err != nil {
		return err
	}
	if !c.Neurons {
		enclosure.Neurons = nil
	}
	if c.JSON {
		return printBoundsJSON(enclosure)
	}
	if enclosure.Reason != "" {
		fmt.Fprintln(os.Stderr, "deepmip: the bounds are infinite, because", enclosure.Reason)
	} else {
		fmt.Fprintln(os.Stderr, "deepmip: the bounds hold", scope(enclosure.Arithmetic))
	}
	if !math.IsInf(enclosure.Gap, 1) {
		fmt.Fprintf(os.Stderr, "deepmip: each bound on an output is within %.3g of a value that it takes\n", enclosure.Gap)
	}
	if enclosure.relaxed {
		fmt.Fprintln(os.Stderr, "deepmip: the query's inputs are no list of boxes, so the bounds are taken over boxes that hold other inputs too")
	}
	return printBounds(enclosure)
}

func (c *boundsCmd) enclose(ctx context.Context) (namedBounds, error) {
	status := showStatus()
	defer status.close()
	opts := c.apply()
	opts.Progress, opts.Arithmetic, opts.Gap, opts.TimeLimit = status.update, c.Arithmetic, float64(c.Gap), time.Duration(c.Timeout)
	opts.TightNeurons = c.Neurons
	var named namedBounds
	problem, err := await(ctx, func() (engine.Problem, error) {
		in, err := c.load(ctx)
		if err != nil {
			return engine.Problem{}, err
		}
		problem, exact := in.Boxes(ctx)
		named = namedBounds{names: outputNames(in, problem), tensors: newTensorsJSON(in.Tensors()), relaxed: !exact}
		return problem, nil
	})
	if err != nil {
		return namedBounds{}, err
	}
	named.Enclosure, err = awaitAnytime(ctx, c.Timeout, func(ctx context.Context) (engine.Enclosure, error) {
		return engine.Bounds(ctx, problem, opts)
	})
	return named, err
}

func outputNames(in *instance.Instance, problem engine.Problem) (names []string) {
	for _, net := range problem.Networks {
		for _, t := range net.Outputs() {
			for range t.Len() {
				names = append(names, in.OutputName(len(names)))
			}
		}
	}
	return names
}

// printBounds prints every digit, since a rounded bound might not hold.
func printBounds(e namedBounds) error {
	out := bufio.NewWriter(os.Stdout)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "value\tlower\tupper")
	for layer, neurons := range e.Neurons {
		for i, b := range neurons {
			fmt.Fprintf(table, "N_%d_%d\t%v\t%v\n", layer, i, b.Lower, b.Upper)
		}
	}
	for i, b := range e.Outputs {
		fmt.Fprintf(table, "%s\t%v\t%v\n", e.names[i], b.Lower, b.Upper)
	}
	table.Flush() // out keeps any error
	return out.Flush()
}

func printBoundsJSON(e namedBounds) error {
	type pair [2]jsonNumber
	pairs := func(intervals []engine.Interval) []pair {
		list := make([]pair, len(intervals))
		for i, b := range intervals {
			list[i] = pair{jsonNumber(b.Lower), jsonNumber(b.Upper)}
		}
		return list
	}
	report := struct {
		Arithmetic engine.Arithmetic `json:"arithmetic"`
		Reason     string            `json:"reason,omitempty"`
		Relaxed    bool              `json:"relaxed,omitempty"`
		Outputs    []pair            `json:"outputs"`
		Names      []string          `json:"names"`
		Tensors    *tensorsJSON      `json:"tensors"`
		Gap        jsonNumber        `json:"gap"`
		Neurons    [][]pair          `json:"neurons,omitempty"`
	}{Arithmetic: e.Arithmetic, Reason: e.Reason, Relaxed: e.relaxed, Gap: jsonNumber(e.Gap), Outputs: pairs(e.Outputs), Names: e.names, Tensors: e.tensors}
	for _, layer := range e.Neurons {
		report.Neurons = append(report.Neurons, pairs(layer))
	}
	return printJSON(report)
}

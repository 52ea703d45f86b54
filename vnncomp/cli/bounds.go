package cli

import (
	"bufio"
	"context"
	"errors"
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
	boundCertificateFlag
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
	if err := c.claimFiles(ctx, c.instanceArgs); err != nil {
		return err
	}
	in, enclosure, err := c.enclose(ctx)
	if err != nil {
		return err
	}
	if !c.Neurons {
		enclosure.Neurons = nil
	}
	var saved boundCertificateJSON
	if c.Certificate != "" {
		saved, err = c.certify(ctx, in, in.Outside(enclosure.Outputs), enclosure.Arithmetic, c.options())
	}
	if c.JSON {
		return errors.Join(err, printBoundsJSON(enclosure, saved))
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
	return errors.Join(err, printBounds(enclosure))
}

func (c *boundsCmd) options() engine.Options {
	opts := c.apply()
	opts.Arithmetic, opts.Gap, opts.TimeLimit = c.Arithmetic, float64(c.Gap), time.Duration(c.Timeout)
	return opts
}

func (c *boundsCmd) enclose(ctx context.Context) (*instance.Instance, namedBounds, error) {
	status := showStatus()
	defer status.close()
	opts := c.options()
	opts.TightNeurons = c.Neurons
	var named namedBounds
	var problem engine.Problem
	in, err := await(ctx, func() (*instance.Instance, error) {
		in, err := c.load(ctx)
		if err != nil {
			return nil, err
		}
		var exact bool
		problem, exact = in.Boxes(ctx)
		named = namedBounds{names: outputNames(in, problem), tensors: newTensorsJSON(in.Tensors()), relaxed: !exact}
		if c.Certificate == "" { // the query may take much memory, and is needed no more
			in = nil
		}
		return in, nil
	})
	if err != nil {
		return nil, namedBounds{}, err
	}
	limit := c.searchLimit(c.Timeout)
	opts.Progress, opts.TimeLimit = status.update, time.Duration(limit)
	named.Enclosure, err = awaitAnytime(ctx, limit, func(ctx context.Context) (engine.Enclosure, error) {
		return engine.Bounds(ctx, problem, opts)
	})
	return in, named, err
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

func printBoundsJSON(e namedBounds, saved boundCertificateJSON) error {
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
		boundCertificateJSON
	}{Arithmetic: e.Arithmetic, Reason: e.Reason, Relaxed: e.relaxed, Gap: jsonNumber(e.Gap), Outputs: pairs(e.Outputs), Names: e.names, Tensors: e.tensors}
	report.boundCertificateJSON = saved
	for _, layer := range e.Neurons {
		report.Neurons = append(report.Neurons, pairs(layer))
	}
	return printJSON(report)
}

package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/instance"
)

type optimizeCmd struct {
	instanceArgs
	Maximize string    `xor:"sense" required:"" placeholder:"TERM" help:"The term to maximise, in the language of the query."`
	Minimize string    `xor:"sense" required:"" placeholder:"TERM" help:"The term to minimise."`
	Gap      gapFlag   `placeholder:"G" help:"Stop once the lower and the upper bound are this near. Default: 0.0001."`
	Timeout  timeLimit `placeholder:"SECONDS" help:"Print the bounds reached and exit within this time from the start. Default: no limit."`
	engineFlags
	arithmeticFlag
	boundCertificateFlag
	JSON bool `help:"Print one JSON object."`
}

func (*optimizeCmd) Help() string {
	return `The term is optimised over the inputs that meet every assertion of the query, which may also speak of outputs. The first line printed is "optimal", "infeasible", "timed-out" or "stalled". Then come a lower and an upper bound on the optimum, which hold whatever that word is, and the input that attains one of them. Like a proof, the bounds cover the model as it is run, unless --arithmetic real asks for less.

Examples:

	deepmip optimize model.onnx region.vnnlib --maximize Y_0
	deepmip optimize model.onnx region.vnnlib --minimize "(- Y_0 Y_1)" --gap 0.01 --timeout 60 --json`
}

func (c *optimizeCmd) Run(ctx context.Context) error {
	ctx, cancel := withLimit(ctx, c.Timeout)
	defer cancel()
	if err := c.claimFiles(ctx, c.instanceArgs); err != nil {
		return err
	}
	in, optimum, err := c.optimize(ctx)
	if _, ok := errors.AsType[stopped](err); ok {
		optimum, err = engine.Optimum{Status: engine.TimedOut, Lower: math.Inf(-1), Upper: math.Inf(1)}, nil
	}
	if err != nil {
		return err
	}
	var saved boundCertificateJSON
	if c.Certificate != "" {
		query := in.Beyond(cmp.Or(c.Minimize, c.Maximize), engine.Objective{Minimize: c.Minimize != ""}, optimum)
		saved, err = c.certify(ctx, in, query, optimum.Arithmetic, c.options())
	}
	if c.JSON {
		return errors.Join(err, printOptimumJSON(in, optimum, saved))
	}
	return errors.Join(err, printOptimum(in, optimum))
}

func printOptimum(in *instance.Instance, optimum engine.Optimum) error {
	if optimum.Reason != "" {
		fmt.Fprintln(os.Stderr, "deepmip:", optimum.Reason)
	}
	if optimum.Arithmetic != "" {
		fmt.Fprintln(os.Stderr, "deepmip: the bounds hold", scope(optimum.Arithmetic))
	}
	// Every digit is printed, since a rounded bound might not hold.
	if _, err := fmt.Printf("%s\nlower %v\nupper %v\n", optimum.Status, optimum.Lower, optimum.Upper); err != nil || optimum.Inputs == nil {
		return err
	}
	return in.WriteWitness(os.Stdout, optimum.Inputs, optimum.Outputs)
}

func (c *optimizeCmd) options() engine.Options {
	opts := c.apply()
	opts.Arithmetic, opts.Gap, opts.TimeLimit = c.Arithmetic, float64(c.Gap), time.Duration(c.Timeout)
	return opts
}

func (c *optimizeCmd) optimize(ctx context.Context) (*instance.Instance, engine.Optimum, error) {
	status := showStatus()
	defer status.close()
	opts := c.options()
	objective, flag := engine.Objective{Minimize: c.Minimize != ""}, "--maximize"
	if objective.Minimize {
		flag = "--minimize"
	}
	var problem engine.Problem
	in, err := await(ctx, func() (*instance.Instance, error) {
		in, err := c.load(ctx)
		if err == nil {
			problem, objective.Linear, err = in.WithObjective(ctx, flag, cmp.Or(c.Minimize, c.Maximize))
		}
		return in, err
	})
	if err != nil {
		return nil, engine.Optimum{}, err
	}
	limit := c.searchLimit(c.Timeout)
	opts.Progress, opts.TimeLimit = status.update, time.Duration(limit)
	optimum, err := awaitAnytime(ctx, limit, func(ctx context.Context) (engine.Optimum, error) {
		return engine.Optimize(ctx, problem, objective, opts)
	})
	return in, optimum, err
}

// awaitAnytime is await for work that has something to show when it is stopped. It stops the work early enough
// for that, and also waits for it after an interrupt.
func awaitAnytime[T any](ctx context.Context, limit timeLimit, work func(context.Context) (T, error)) (T, error) {
	working, stop := withLimit(ctx, limit-min(limit/10, timeLimit(2*time.Second)))
	defer stop()
	waiting, cancel := withoutSignals(ctx)
	defer cancel()
	value, err := await(waiting, func() (T, error) { return work(working) })
	if err != nil && working.Err() != nil {
		err = whyStopped(working)
	}
	return value, cmp.Or(exhaustion(ctx), err)
}

func printOptimumJSON(in *instance.Instance, o engine.Optimum, saved boundCertificateJSON) error {
	report := struct {
		Status     engine.Status     `json:"status"`
		Lower      jsonNumber        `json:"lower"`
		Upper      jsonNumber        `json:"upper"`
		Arithmetic engine.Arithmetic `json:"arithmetic,omitempty"`
		Reason     string            `json:"reason,omitempty"`
		Seconds    float64           `json:"seconds"`
		Nodes      int64             `json:"nodes"`
		Work       int64             `json:"work"`
		Inputs     []jsonNumber      `json:"inputs,omitempty"`
		Outputs    []jsonNumber      `json:"outputs,omitempty"`
		Tensors    *tensorsJSON      `json:"tensors,omitempty"`
		boundCertificateJSON
	}{
		o.Status, jsonNumber(o.Lower), jsonNumber(o.Upper), o.Arithmetic, o.Reason, time.Since(started).Round(time.Microsecond).Seconds(),
		o.Nodes, o.Work, jsonNumbers(o.Inputs), jsonNumbers(o.Outputs), nil, saved,
	}
	if o.Inputs != nil {
		report.Tensors = newTensorsJSON(in.Tensors())
	}
	return printJSON(report)
}

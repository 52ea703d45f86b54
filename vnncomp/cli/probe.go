package cli

// "deepmip probe" serves the Python package, and is no interface of its own. Points travel in files
// of little-endian float64, one point after another, so that neither side need hold them all.

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/verify/probe"
)

type probeCommands struct {
	Region  probeRegionCmd  `cmd:"" help:"Write points of a query's region, and say whether it is empty."`
	Data    probeDataCmd    `cmd:"" help:"Write points near each sample that robustness would verify."`
	Compare probeCompareCmd `cmd:"" help:"Compare a model with outputs that were computed elsewhere."`
	Model   probeModelCmd   `cmd:"" help:"Say whether every runtime computes a model as it is written."`
}

var probeParser = sync.OnceValue(func() parser { return newParser(new(probeCommands)) })

func runProbe(ctx context.Context, args []string) int {
	command, err := probeParser().parse(ctx, args)
	if err != nil {
		fail(err)
		return exitUsage
	}
	if _, err := await(ctx, func() (struct{}, error) { return struct{}{}, command.Run() }); err != nil {
		return fail(err)
	}
	return 0
}

type probeRegionCmd struct {
	instanceArgs
	engineFlags
	Timeout timeLimit `help:"How long to try to prove the region empty, if that is less than the default."`
	Points  string    `help:"The file to write, if any."`
	JSON    bool      `help:"The answer is always JSON."`
}

// emptinessTime limits the search in a region that no sampled point hits. Regions are far simpler
// than networks, so it is seldom reached.
const emptinessTime = 10 * time.Second

func (c *probeRegionCmd) Run(ctx context.Context) error {
	opts := c.apply()
	in, err := c.load(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, min(cmp.Or(time.Duration(c.Timeout), emptinessTime), emptinessTime))
	defer cancel()
	networks := in.Problem().Networks
	survey, err := probe.Explore(ctx, in.Query(), networks, opts)
	if err != nil {
		return err
	}
	if c.Points != "" {
		err = writePoints(c.Points, len(survey.Points), func(k int) ([]float64, error) { return survey.Points[k], nil })
	}
	if err != nil {
		return err
	}
	type share struct {
		Model  string `json:"model"` // the name of the network that its model was given for
		Inputs int    `json:"inputs"`
	}
	report := struct {
		Empty      bool     `json:"empty"`
		EmptyParts []string `json:"empty_parts,omitempty"`
		Networks   []share  `json:"networks"`
	}{Empty: survey.Empty}
	for _, part := range survey.EmptyParts {
		report.EmptyParts = append(report.EmptyParts, part.String())
	}
	for i, declared := range in.Query().Networks {
		report.Networks = append(report.Networks, share{cmp.Or(declared.EqualTo, declared.Name), elements(networks[i].Inputs())})
	}
	return printJSON(report)
}

// probeDataCmd takes the flags of robustness, so that it reads the data in the same way.
type probeDataCmd struct {
	Robustness robustnessCmd `embed:""`
	Points     string        `required:"" help:"The file to write."`
}

func (c *probeDataCmd) Run(ctx context.Context) error {
	const leastEach = 3 // the centre, a random point and a corner
	experiment, err := c.Robustness.prepare(ctx)
	if err != nil {
		return err
	}
	sampler := probe.NewSampler(experiment.Inputs())
	each := max(leastEach, probe.Count(elements(experiment.Inputs()))/experiment.Len())
	var lower, upper []float64
	err = writePoints(c.Points, each*experiment.Len(), func(k int) (_ []float64, err error) {
		if k%each == 0 {
			lower, upper, err = experiment.Box(k / each)
		}
		if err != nil {
			return nil, err
		}
		return sampler.Point(lower, upper, k%each), nil
	})
	if err != nil {
		return err
	}
	return printJSON(struct{}{})
}

func writePoints(path string, count int, point func(k int) ([]float64, error)) (err error) {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	out := bufio.NewWriter(file)
	for k := range count {
		values, err := point(k)
		if err != nil {
			return err
		}
		if err := binary.Write(out, binary.LittleEndian, values); err != nil {
			return err
		}
	}
	return out.Flush()
}

type probeCompareCmd struct {
	Model   string `arg:"" help:"An ONNX model."`
	Records string `arg:"" help:"For each point, its inputs and then the outputs to compare with."`
	JSON    bool   `help:"The answer is always JSON."`
}

// Run prints the first difference, or an empty object if there is none.
func (c *probeCompareCmd) Run(ctx context.Context) error {
	net, err := onnx.Load(ctx, c.Model)
	if err != nil {
		return err
	}
	file, err := os.Open(c.Records)
	if err != nil {
		return err
	}
	defer file.Close()
	inputs := elements(net.Inputs())
	record := make([]float64, inputs+elements(net.Outputs()))
	for records := bufio.NewReader(file); ; {
		if err := binary.Read(records, binary.LittleEndian, record); errors.Is(err, io.EOF) {
			return printJSON(struct{}{})
		} else if err != nil {
			return err
		}
		difference, err := probe.Compare(net, record[:inputs], record[inputs:])
		if err != nil {
			return err
		}
		if difference != nil {
			return printJSON(struct {
				Inputs []jsonNumber `json:"inputs"`
				Output int          `json:"output"`
				Model  jsonNumber   `json:"model"`
				Other  jsonNumber   `json:"other"`
			}{jsonNumbers(record[:inputs]), difference.Output, jsonNumber(difference.Network), jsonNumber(difference.Other)})
		}
	}
}

type probeModelCmd struct {
	Model string `arg:"" help:"An ONNX model."`
	JSON  bool   `help:"The answer is always JSON."`
}

func (c *probeModelCmd) Run(ctx context.Context) error {
	net, err := onnx.Load(ctx, c.Model)
	if err != nil {
		return err
	}
	return printJSON(struct {
		Plain bool `json:"plain"`
	}{net.Plain()})
}

func elements(tensors []network.Tensor) (n int) {
	for _, t := range tensors {
		n += t.Len()
	}
	return n
}

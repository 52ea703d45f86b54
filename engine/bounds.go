package engine

import (
	"context"
	"errors"
	"fmt"
	"math"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/plan"
)

// Bounds encloses every output and neuron over the boxes of p, whose cases it ignores.
// When ctx ends it returns the bounds reached so far, which are valid.
func Bounds(ctx context.Context, p Problem, opts Options) (Enclosure, error) {
	s, err := newSession(opts)
	if err != nil {
		return Enclosure{}, err
	}
	p.Derived = nil
	j, err := join(p)
	if err != nil {
		return Enclosure{}, err
	}
	// Each activation's argument becomes an output, since its own row may be dropped as dead.
	j.Outputs = append([]graph.Value(nil), j.values[outputVar]...)
	sizes := []int{len(j.Outputs)}
	for _, layer := range j.Layers {
		if l, ok := layer.(*graph.Apply); ok {
			j.Outputs, sizes = append(j.Outputs, l.In...), append(sizes, len(l.In))
		}
	}
	compiled, _ := plan.Compile[float64](j.Graph)
	c := newCascade(s, compiled, make([]bool, len(compiled.Inputs)))

	var all []Interval
	for i, r := range p.Regions {
		lower, upper, ok, err := j.box(r)
		if err != nil {
			return Enclosure{}, fmt.Errorf("region %d: %w", i, err)
		}
		if ok {
			all = widen(all, c.enclose(ctx, lower, upper))
		}
	}
	if all == nil {
		return Enclosure{}, errors.New("no input lies in the problem's boxes")
	}
	e := Enclosure{Outputs: all[:sizes[0]:sizes[0]]}
	for i, n := range sizes[1:] {
		all = all[sizes[i]:]
		e.Neurons = append(e.Neurons, all[:n:n])
	}
	return e, nil
}

// enclose bounds the plan's outputs over one box.
func (c *cascade[T]) enclose(ctx context.Context, lower, upper []float64) []Interval {
	top := &c.plan.Layers[c.plan.Top()]
	ranges := make([]Interval, top.End-top.Start)
	for i := range ranges {
		ranges[i] = Interval{math.Inf(-1), math.Inf(1)}
	}
	if ctx.Err() != nil {
		return ranges
	}
	t := c.tightener(lower, upper)
	t.All = true
	for _, stage := range c.stages(t) {
		c.report(stage.name, 0, math.Inf(1))
		t.Sweep(ctx, stage.bound)
	}
	if c.Method == Auto {
		c.report(stageDeep, 0, math.Inf(1))
		t.Sweep(ctx, t.Branching(c.Budget))
	}
	for i := range ranges {
		ranges[i] = Interval{float64(t.Bounds.Lo[int(top.Start)+i]), float64(t.Bounds.Hi[int(top.Start)+i])}
	}
	return ranges
}

func widen(all, more []Interval) []Interval {
	for i, r := range all {
		more[i] = Interval{min(r.Lower, more[i].Lower), max(r.Upper, more[i].Upper)}
	}
	return more
}

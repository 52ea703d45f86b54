package engine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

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
	j.Outputs = j.values[outputVar]
	values, sizes := slices.Clone(j.Outputs), []int{len(j.Outputs)}
	for i, layer := range j.Layers {
		if _, ok := layer.(*graph.Apply); ok {
			values, sizes = append(values, graph.Span(j.Start(i), layer.Len())...), append(sizes, layer.Len())
		}
	}
	var c *cascade[float64]
	rows := slices.Repeat([]int32{-1}, len(values))
	if compiled, rowOf, err := plan.Compile[float64](ctx, j.Graph); err == nil {
		c = newCascade(s, compiled, make([]bool, len(compiled.Inputs)))
		for i, v := range values {
			rows[i] = rowOf[v]
		}
		copy(rows, compiled.Full[compiled.Top()].Rows)
	}

	var all []Interval
	for i, r := range p.Regions {
		lower, upper, ok, err := j.box(r)
		if err != nil {
			return Enclosure{}, fmt.Errorf("region %d: %w", i, err)
		}
		if ok && c == nil {
			all = slices.Repeat([]Interval{everything}, len(rows))
		} else if ok {
			all = widen(all, c.enclose(ctx, lower, upper, rows))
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

var everything = Interval{math.Inf(-1), math.Inf(1)}

// enclose bounds some rows over one box. A negative row is a neuron that no output depends on.
func (c *cascade[T]) enclose(ctx context.Context, lower, upper []float64, rows []int32) []Interval {
	t := c.tightener(lower, upper)
	t.All = true
	for row := range t.Bounds.Keep {
		t.Bounds.Keep[row] = true
	}
	for _, stage := range c.stages(t) {
		c.report(stage.name, 0, math.Inf(1))
		t.Sweep(ctx, stage.bound, nil)
	}
	if c.Method == Auto {
		c.report(stageDeep, 0, math.Inf(1))
		t.Sweep(ctx, t.Branching(c.Budget, nil), nil)
	}
	ranges := make([]Interval, len(rows))
	for i, row := range rows {
		if ranges[i] = everything; row >= 0 {
			ranges[i] = Interval{float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])}
		}
	}
	return ranges
}

func widen(all, more []Interval) []Interval {
	for i, r := range all {
		more[i] = Interval{min(r.Lower, more[i].Lower), max(r.Upper, more[i].Upper)}
	}
	return more
}

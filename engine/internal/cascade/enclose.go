package cascade

import (
	"context"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/plan"
)

// Interval is a closed range of real numbers.
type Interval struct{ Lower, Upper float64 }

var everything = Interval{-inf, inf}

// Enclose bounds the outputs of g, and then the arguments of some of its activations, over one or
// more boxes. When ctx ends it returns the bounds reached so far, which are valid.
func Enclose(ctx context.Context, g *graph.Graph, activations []graph.Value, boxes []goal.Box, s Settings) []Interval {
	p, rowOf, err := plan.Compile[float64](ctx, g)
	if err != nil {
		return slices.Repeat([]Interval{everything}, len(g.Outputs)+len(activations))
	}
	rows := slices.Clone(p.Full[p.Top()].Rows)
	for _, v := range activations {
		rows = append(rows, rowOf[v])
	}
	c := newCascade(ctx, &run{Settings: s, reporter: newReporter(s)}, subject{graph: g}, p)
	all := c.enclose(ctx, boxes[0], rows)
	for _, box := range boxes[1:] {
		for i, r := range c.enclose(ctx, box, rows) {
			all[i] = Interval{min(all[i].Lower, r.Lower), max(all[i].Upper, r.Upper)}
		}
	}
	return all
}

// enclose bounds some rows over one box. A negative row is a neuron that no output depends on.
func (c *cascade[T]) enclose(ctx context.Context, box goal.Box, rows []int32) []Interval {
	t := c.tightener(box)
	t.All = true
	for row := range t.Bounds.Keep {
		t.Bounds.Keep[row] = true
	}
	stages := c.stages(t)
	if c.Method == Auto {
		stages = append(stages, stage{stageDeep, t.Branching(c.Budget, nil)})
	}
	for _, stage := range stages {
		c.report(stage.name, 0, inf)
		t.Coupled = stage.name == stagePRIMA
		t.Sweep(ctx, stage.bound, nil)
	}
	ranges := slices.Repeat([]Interval{everything}, len(rows))
	for i, row := range rows {
		if row >= 0 {
			ranges[i] = Interval{float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])}
		}
	}
	return ranges
}

package prepare

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
)

// Noise is the query as package noise takes it. Every output of the networks must be a number, whether or
// not a case reads it.
func (q *Query) Noise() noise.Subject {
	formats := make([]graph.Format, len(q.Elements))
	for i, e := range q.Elements {
		formats[i] = e.Format()
	}
	return noise.Subject{Graph: q.Graph, Defined: q.Values[Output], InputErrors: q.inputErrors(), Formats: formats, Orders: q.Orders}
}

// Covered returns the query on the graph that covers its runs, by an estimate from an analysis of Noise.
func (q *Query) Covered(a *noise.Analysis, e *noise.Estimate) *Query {
	query, joined := *q, *q.Joined
	query.Joined, joined.Graph = &joined, a.Cover(e)
	joined.Values[Output], joined.Values[Derived] = a.Move(q.Values[Output]), a.Move(q.Values[Derived])
	if q.tied != nil {
		joined.tied = a.Move(q.tied)
	}
	if a.Moved != nil && q.NetworkLayers > 0 {
		joined.NetworkLayers = joined.LayerOf(a.Moved[q.Start(q.NetworkLayers)-1]) + 1
	}
	return &query
}

// On returns the same query for other regions.
func (q *Query) On(regions []spec.Region) *Query {
	other := *q
	other.Regions = regions
	return &other
}

// Slacks returns the graph with an output for each constraint, which is at least 0 where that one holds.
func (q *Query) Slacks(constraints []Constraint) *graph.Graph {
	w, layer := &writer{Query: q}, &graph.Affine{}
	for i, c := range constraints {
		for _, term := range w.negated(c.Linear) {
			layer.Entries = append(layer.Entries, graph.Entry{Row: int32(i), Col: term.Col, W: term.W})
		}
		layer.Bias = append(layer.Bias, -c.Const)
		layer.BiasErr = append(layer.BiasErr, 2*c.Err*math.Abs(c.Const))
		layer.WeightErr = max(layer.WeightErr, c.Err)
	}
	g := q.Rewritten()
	g.Outputs = g.Add(layer)
	return g
}

// Enclosing returns a query whose outputs are those of the networks, and whose regions are some boxes. Only
// the first has a case, which asks nothing. If it is typed, the boxes are also read in the input types.
func (j *Joined) Enclosing(boxes []spec.Box, typed bool) *Query {
	j.Outputs = j.Add(graph.Sum([]float64{1}, j.Values[Output]))
	t := &Query{Joined: j, typedBoxes: typed, Regions: make([]spec.Region, len(boxes)), Given: []Given{{Box: boxes[0], Stated: boxes[0]}}}
	for i, box := range boxes {
		t.Regions[i].Box = box
	}
	t.Regions[0].Cases = []*spec.Case{{Box: boxes[0]}}
	return t
}

package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
)

// Enclose bounds the outputs of a query and the arguments of some activations over its boxes,
// in the arithmetic of the settings. Where no finite
// bound holds for that, it returns only the reason.
func Enclose(ctx context.Context, query *prepare.Query, activations []graph.Value, s run.Settings) (ranges []solver.Interval, reason string) {
	d := &decision{Run: run.New(ctx, s), given: query}
	boxes := make([]spec.Box, len(query.Regions))
	for i, region := range query.Regions {
		boxes[i] = region.Box
	}
	subject, factor := query.Noise(), anyFactor
	subject.Real = s.Arithmetic == run.Real || !query.Rounds()
	if s.Arithmetic == run.Either && !subject.Real {
		subject.Watched, factor = argumentsOf(query.Graph, activations), tight
	} else if !noise.MayHaveHazards(query.Graph) {
		return d.encloseAsAsked(ctx, activations, boxes)
	}
	estimator := d.newEstimator(query, subject)
	estimate := estimator.estimate(ctx, query.Regions, factor)
	switch {
	case estimate == nil:
		return nil, "the time ran out"
	case estimate.Hazard != nil:
		return nil, notRuledOut(estimate.Hazard)
	case factor == anyFactor:
		return d.encloseAsAsked(ctx, activations, boxes)
	}
	ranges = d.enclose(ctx, estimator.analysis.Cover(estimate), estimator.analysis.Move(activations), boxes)
	for i, reach := range estimate.Reaches {
		if at := &ranges[len(query.Outputs)+i]; reach > 0 {
			*at = solver.Interval{Lower: math.Nextafter(at.Lower-reach, -inf), Upper: math.Nextafter(at.Upper+reach, inf)}
		}
	}
	return ranges, ""
}

// encloseAsAsked is Enclose for the reals or for the worst case, once the graph is known to be defined.
func (d *decision) encloseAsAsked(ctx context.Context, activations []graph.Value, boxes []spec.Box) (ranges []solver.Interval, reason string) {
	if d.Arithmetic != run.Machine || !d.given.Rounds() {
		return d.enclose(ctx, d.given.Graph, activations, boxes), ""
	}
	// The machine graph has other numbers for its values, and reports only those of its outputs.
	query, joined := *d.given, *d.given.Joined
	query.Joined, joined.Graph = &joined, d.given.Rewritten()
	joined.Outputs = slices.Concat(joined.Outputs, argumentsOf(query.Graph, activations))
	m, err := query.Machine()
	if err != nil {
		return nil, "a machine proof needs " + err.Error()
	}
	if d.mayOverflow(ctx, m, spec.Hull(query.Regions)) {
		return nil, "a machine proof needs to rule out overflow, and the bounds cannot"
	}
	return d.enclose(ctx, m, nil, boxes), ""
}

// enclose bounds the outputs of a graph, and then the arguments of some activations. Where the graph can be written as
// tables, it takes the better of their bounds and the solver's.
func (d *decision) enclose(ctx context.Context, g *graph.Graph, activations []graph.Value, boxes []spec.Box) []solver.Interval {
	byCells := d.encloseByCells(ctx, g, argumentsOf(g, activations), boxes)
	ranges := solver.Enclose(ctx, d.Run, g, activations, boxes)
	for i, r := range byCells {
		ranges[i] = solver.Interval{Lower: max(ranges[i].Lower, r.Lower), Upper: min(ranges[i].Upper, r.Upper)}
	}
	return ranges
}

// argumentsOf lists the argument of each of some results of elementwise functions.
func argumentsOf(g *graph.Graph, activations []graph.Value) []graph.Value {
	arguments := make([]graph.Value, len(activations))
	for i, v := range activations {
		layer := g.LayerOf(v)
		arguments[i] = g.Layers[layer].(*graph.Apply).In[v-g.Start(layer)]
	}
	return arguments
}

package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
)

// EncloseRuns is Enclose on the boxes of a task, in the arithmetic of the settings. Where no finite
// bound holds for that, it returns only the reason.
func EncloseRuns(ctx context.Context, task *prepare.Task, activations []graph.Value, s Settings) (ranges []Interval, reason string) {
	r := &run{Settings: s, reporter: newReporter(s), task: task}
	boxes := make([]spec.Box, len(task.Regions))
	for i, region := range task.Regions {
		boxes[i] = region.Box
	}
	subject, factor := task.Noise(), anyFactor
	subject.Real = s.Arithmetic == Real || !task.Rounds()
	if s.Arithmetic == Either && !subject.Real {
		subject.Watched, factor = argumentsOf(task.Graph, activations), tight
	} else if !noise.MayBeFlawed(task.Graph) {
		return r.encloseAsAsked(ctx, activations, boxes)
	}
	survey := r.surveyOf(task, subject)
	estimate := survey.estimate(ctx, task.Regions, factor)
	switch {
	case estimate == nil:
		return nil, "the time ran out"
	case estimate.Flaw != nil:
		return nil, notRuledOut(estimate.Flaw)
	case factor == anyFactor:
		return r.encloseAsAsked(ctx, activations, boxes)
	}
	ranges = Enclose(ctx, survey.analysis.Cover(estimate), survey.analysis.Move(activations), boxes, s)
	for i, reach := range estimate.Reaches {
		if at := &ranges[len(task.Outputs)+i]; reach > 0 {
			*at = Interval{math.Nextafter(at.Lower-reach, -inf), math.Nextafter(at.Upper+reach, inf)}
		}
	}
	return ranges, ""
}

// encloseAsAsked is EncloseRuns for the reals or for the worst case, once the graph is known to be defined.
func (r *run) encloseAsAsked(ctx context.Context, activations []graph.Value, boxes []spec.Box) (ranges []Interval, reason string) {
	if r.Arithmetic != Machine || !r.task.Rounds() {
		return Enclose(ctx, r.task.Graph, activations, boxes, r.Settings), ""
	}
	// The machine graph has other numbers for its values, and reports only those of its outputs.
	task, joined := *r.task, *r.task.Joined
	task.Joined, joined.Graph = &joined, r.task.Rewritten()
	joined.Outputs = slices.Concat(joined.Outputs, argumentsOf(task.Graph, activations))
	m, err := task.Machine()
	if err != nil {
		return nil, "a machine proof needs " + err.Error()
	}
	if r.mayOverflow(ctx, m, spec.Hull(task.Regions)) {
		return nil, "a machine proof needs to rule out overflow, and the bounds cannot"
	}
	return Enclose(ctx, m, nil, boxes, r.Settings), ""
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

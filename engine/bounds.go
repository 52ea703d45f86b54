package engine

import (
	"context"
	"errors"
	"fmt"

	"deepmip/engine/internal/cascade"
	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/work"
)

// Bounds encloses every output and neuron over the boxes of p, whose cases, balls and choices it ignores.
// When ctx ends it returns the bounds reached so far, which are valid.
func Bounds(ctx context.Context, p Problem, opts Options) (Enclosure, error) {
	settings, err := opts.settings()
	if err != nil {
		return Enclosure{}, err
	}
	j, err := prepare.Join(Problem{Networks: p.Networks, Same: p.Same, Feeds: p.Feeds}.internal())
	if err != nil {
		return Enclosure{}, err
	}
	if err := cascade.CanEnclose(j.Graph, settings); err != nil {
		return Enclosure{}, err
	}
	boxes, err := inhabitedBoxes(j, p.Regions)
	if err != nil {
		return Enclosure{}, err
	}
	j.Outputs = j.Values[prepare.Output]
	var activations []graph.Value
	var sizes []int
	for i, layer := range j.Layers {
		if _, ok := layer.(*graph.Apply); ok {
			activations = append(activations, graph.Span(j.Start(i), layer.Len())...)
			sizes = append(sizes, layer.Len())
		}
	}

	ranges := cascade.Enclose(work.Start(ctx, settings.Threads), j.Graph, activations, boxes, settings)
	next := func(n int) []Interval {
		part := make([]Interval, n)
		for i := range part {
			part[i] = Interval(ranges[i])
		}
		ranges = ranges[n:]
		return part
	}
	e := Enclosure{Outputs: next(len(j.Outputs))}
	for _, n := range sizes {
		e.Neurons = append(e.Neurons, next(n))
	}
	return e, nil
}

func inhabitedBoxes(j *prepare.Joined, regions []Region) (boxes []goal.Box, err error) {
	for i, r := range regions {
		box, inhabited, err := j.Box(goal.Box{Lower: r.Lower, Upper: r.Upper})
		if err != nil {
			return nil, fmt.Errorf("region %d: %w", i, err)
		}
		if input, _, open := box.Unbounded(); open {
			return nil, fmt.Errorf("region %d: input %d has no finite bounds", i, input)
		}
		if inhabited {
			boxes = append(boxes, box)
		}
	}
	if len(boxes) == 0 {
		return nil, errors.New("no input lies in the problem's boxes")
	}
	return boxes, nil
}

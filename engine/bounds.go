package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

// Bounds encloses every output and neuron over the boxes of p, whose cases, balls and choices it ignores.
// The bounds cover what a proof of Verify would. When ctx ends it returns those reached so far, which are valid.
//
// The method Auto then optimises both ends of each output, until they are within Options.Gap. It does so only
// briefly if neither that nor Options.TimeLimit is set.
func Bounds(ctx context.Context, p Problem, opts Options) (Enclosure, error) {
	searching, search, cancel := opts.beforeProof(ctx)
	defer cancel()
	e, err := bounds(searching, p, search)
	if err == nil && opts.Certify {
		e.certify(ctx, p, opts)
	}
	return e, err
}

func bounds(ctx context.Context, p Problem, opts Options) (Enclosure, error) {
	p.Derived = nil
	if report := opts.Progress; report != nil { // the ends are optimised side by side
		var reporting sync.Mutex
		opts.Progress = func(now Progress) {
			reporting.Lock()
			defer reporting.Unlock()
			report(now)
		}
	}
	settings, err := p.settings(opts)
	if err != nil {
		return Enclosure{}, err
	}
	if settings.Arithmetic == run.Declared {
		settings.Arithmetic = run.Real
	}
	v := &verification{Problem: p, settings: settings}
	choices, opaque := p.choices(settings.Arithmetic)
	for _, c := range choices {
		query, err := p.enclosing(c.networks, settings)
		if err != nil {
			return Enclosure{}, err
		}
		v.readings = append(v.readings, &reading{query: query})
	}
	ctx = work.Start(ctx, settings.Threads)

	written := v.readings[0].query
	activations, sizes := activationsOf(written.Graph)
	ranges := slices.Repeat([]solver.Interval{{Lower: math.Inf(-1), Upper: math.Inf(1)}}, len(written.Outputs)+len(activations))
	e := Enclosure{Gap: inf, Arithmetic: map[run.Arithmetic]Arithmetic{run.Either: Statistical, run.Machine: Machine, run.Real: Real}[settings.Arithmetic]}
	if opaque = cmp.Or(opaque, v.discrepancy(context.WithoutCancel(ctx))); opaque != "" {
		e.Reason = fmt.Sprintf("none covers the model where %s. --arithmetic real bounds the model as written", opaque)
	} else if found, reason := v.enclose(ctx, activations); reason != "" {
		e.Reason = reason
	} else {
		ranges = found
	}
	next := func(n int) []Interval {
		part := make([]Interval, n)
		for i := range part {
			part[i] = Interval(ranges[i])
		}
		ranges = ranges[n:]
		return part
	}
	e.Outputs = next(len(written.Outputs))
	for _, n := range sizes {
		e.Neurons = append(e.Neurons, next(n))
	}
	if settings.Method == run.Auto && e.Reason == "" {
		err = p.converge(ctx, settings, written, opts.Gap == 0 && opts.TimeLimit == 0, &e)
	}
	return e, err
}

// briefConvergence is the work that Bounds gives to optimising if nothing says how long it may take.
const briefConvergence = work.Second

// converge narrows the outputs of an enclosure by an optimisation for each end. These run side by side, so that a hard
// one does not hold up the others. If the memory or the time is too little for that, groups of them take turns with a
// growing allowance of work, and each turn keeps only the points and the bounds of the last.
func (p Problem) converge(ctx context.Context, settings run.Settings, written *prepare.Query, briefly bool, e *Enclosure) error {
	boxes := p.inBoxes([]Case{nil})
	var ends []*optimization
	corner := steepestCorners(written)
	for i, known := range e.Outputs {
		for _, end := range []struct{ sign, bound float64 }{{-1, -known.Lower}, {1, known.Upper}} {
			o := boxes.newOptimization(settings, maximizing(Linear{Terms: []Term{{end.sign, Output(i)}}}.internal()))
			o.first = func() (prepare.Place, []float64) {
				return prepare.Place{}, corner(spec.Atom{Row: int32(i), Sign: end.sign})
			}
			o.upper, ends = end.bound, append(ends, o)
		}
	}
	if len(ends) == 0 {
		return nil
	}

	task, expected, until := work.Of(ctx), min(settings.Horizon, 60*work.Second), work.Never
	if briefly {
		expected, until = briefConvergence, task.Spent()+briefConvergence
	}
	// A turn that is much shorter than the bounds so far took would not get beyond its own root bounds.
	shortest := max(task.Spent()/16, 10*work.Millisecond)
	atOnce := min(portfolio.AtOnce(written.Graph, settings.Memory), int(max(expected/shortest, 1)))
	turn := max(expected/work.Amount(4*len(ends)), shortest)
	live := func() bool { return ctx.Err() == nil && task.Spent() < until }
	for waiting := ends; len(waiting) > 0 && live(); turn = turn.Scaled(turnGrowth) {
		if len(waiting) <= atOnce {
			turn = work.Never
		}
		var unfinished []*optimization
		for group := range slices.Chunk(waiting, atOnce) {
			if !live() {
				break
			}
			open, err := sideBySide(ctx, group, min(turn.Scaled(float64(len(group))), until-task.Spent()), settings)
			if err != nil {
				return err
			}
			unfinished = append(unfinished, open...)
		}
		waiting = unfinished
	}

	e.Gap = 0
	for i := range e.Outputs {
		below, above := ends[2*i], ends[2*i+1]
		e.Outputs[i], e.Gap = Interval{0 - below.upper, above.upper}, max(e.Gap, below.width(), above.width())
	}
	return nil
}

// steepestCorners returns a function for the corner of a query's first box that the gradient of an atom points to, from
// the centre. Where the network is all but linear, that corner attains the bound, and no search is needed.
func steepestCorners(query *prepare.Query) func(spec.Atom) []float64 {
	var mu sync.Mutex
	var centre *eval.Point[float64]
	box := query.Regions[0].Box
	return func(a spec.Atom) []float64 {
		mu.Lock()
		defer mu.Unlock()
		if centre == nil {
			centre = eval.NewPoint[float64](eval.New(nil, query.Graph))
			centre.Move(context.Background(), box.Centre())
		}
		corner := slices.Clone(box.Lower)
		for i, slope := range centre.Gradient(context.Background(), []spec.Atom{a})[:len(corner)] {
			if slope > 0 {
				corner[i] = box.Upper[i]
			}
		}
		return corner
	}
}

// sideBySide shares some work and memory between optimisations, and returns those that could use more work.
func sideBySide(ctx context.Context, group []*optimization, limit work.Amount, whole run.Settings) (unfinished []*optimization, err error) {
	ctx, concession, release := run.Anytime(ctx, limit)
	defer release()
	optima, errs := make([]Optimum, len(group)), make([]error, len(group))
	var contestants []*work.Contestant
	for i, o := range group {
		contestants = append(contestants, &work.Contestant{Share: 1, Run: func(ctx context.Context) (over bool) {
			o.settings.Horizon = whole.Horizon
			if whole.Horizon < work.Never {
				o.settings.Horizon /= work.Amount(len(group))
			}
			optima[i], errs[i] = o.run(ctx, concession, whole.Memory/int64(len(group)))
			return false
		}})
	}
	work.Race(ctx, contestants...)
	for i, o := range group {
		if optima[i].Status == TimedOut {
			unfinished = append(unfinished, o)
		}
	}
	return unfinished, cmp.Or(errs...)
}

// enclosing returns the task of bounding the outputs of some networks over the boxes of p.
func (p Problem) enclosing(networks []*network.Network, settings run.Settings) (*prepare.Query, error) {
	j, err := prepare.Join(Problem{Networks: networks, Same: p.Same, Feeds: p.Feeds}.internal())
	if err != nil {
		return nil, err
	}
	if err := portfolio.CanEnclose(j.Graph, settings); err != nil {
		return nil, err
	}
	boxes, err := inhabitedBoxes(j, p.Regions)
	if err != nil {
		return nil, err
	}
	return j.Enclosing(boxes, p.Typed), nil
}

// enclose bounds the outputs in every reading, and then some activations of the first.
func (v *verification) enclose(ctx context.Context, activations []graph.Value) (ranges []solver.Interval, reason string) {
	ranges, reason = portfolio.Enclose(ctx, v.readings[0].query, activations, v.settings)
	for _, r := range v.readings[1:] {
		if reason != "" {
			break
		}
		var others []solver.Interval
		others, reason = portfolio.Enclose(ctx, r.query, nil, v.settings)
		for i, other := range others {
			ranges[i] = solver.Interval{Lower: min(ranges[i].Lower, other.Lower), Upper: max(ranges[i].Upper, other.Upper)}
		}
	}
	return ranges, reason
}

// activationsOf lists the results of the elementwise functions, and how many each layer of them has.
func activationsOf(g *graph.Graph) (activations []graph.Value, sizes []int) {
	for i, layer := range g.Layers {
		if _, ok := layer.(*graph.Apply); ok {
			activations = append(activations, graph.Span(g.Start(i), layer.Len())...)
			sizes = append(sizes, layer.Len())
		}
	}
	return activations, sizes
}

func inhabitedBoxes(j *prepare.Joined, regions []Region) ([]spec.Box, error) {
	boxes := make([]spec.Box, 0, len(regions))
	for i, r := range regions {
		box, inhabited, err := j.Box(spec.Box{Lower: r.Lower, Upper: r.Upper})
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

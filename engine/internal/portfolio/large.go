package portfolio

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/work"
)

// A very large network is first attacked and bounded as it was loaded, with one lane. What that leaves
// goes on to the cascade if a plan of it fits the memory, and otherwise to the attack alone.

const (
	// largeValues is the size of graph from which that pays: simplifying and planning take seconds.
	largeValues = 1 << 20
	// planBytes is about what a value takes on its way through simplification and the plan to one worker's
	// batch. There are about two values to a row.
	planBytes = 1800
	// mostPlanned keeps the numbers of the rows exact in float32.
	mostPlanned = 1 << 24

	fewForForms = 1024 // varying inputs, up to which linear forms are cheaper than DeepPoly's passes
	// lastAttack is the work, of all threads together, that the attack does alone where there is no deadline.
	lastAttack = 60 * work.Second
)

const (
	stageIntervals = "intervals"
	stageForms     = "linear forms"
)

// large is a run on a graph that is not planned.
type large struct {
	*run
	net     *forward.Net
	point   *forward.Point
	attack  *attack.Lone
	noise   *noise.Analysis // if set, the bounds allow for its rounding
	planned bool            // whether the cascade follows
}

// atSize decides a task whose graph is very large, or leaves it to the cascade.
func (r *run) atSize(ctx context.Context) (outcome Outcome, decided bool) {
	g := r.task.Graph
	planned := g.Len() <= mostPlanned && int64(g.Len())*planBytes <= r.Memory
	plain := r.Method == Auto && !r.Certifying && len(r.task.Sets.Inputs()) == 0
	if g.Len() <= largeValues || len(r.task.Regions) == 0 || planned && !plain {
		return Outcome{}, false
	}
	undecided := Outcome{Open: r.task.Regions}
	if need := forward.Footprint(g, 1); need > r.Memory {
		undecided.Reason = tooLarge(g, "the least that can be done", need, r.Memory)
		return undecided, true
	}
	l := &large{run: r, planned: planned}
	if l.net, _ = forward.New(ctx, g, r.leanWorkers(g)); l.net == nil {
		return undecided, true
	}
	l.point = l.net.NewPoint()
	l.attack = attack.NewLone(l.point, r.try)
	for _, region := range r.task.Regions {
		if !r.NoAttack && ctx.Err() == nil {
			r.enter(stageAttack, spec.Count(r.task.Regions))
			l.attack.Open(ctx, region)
		}
	}
	if r.judge.Witness() != nil || ctx.Err() != nil {
		return undecided, true
	}
	if planned && !l.net.Piecewise() { // the cascade has lines for the rest
		return Outcome{}, false
	}

	outcome = l.prove(ctx)
	switch {
	case len(outcome.Open) == 0:
		return outcome, true
	case planned:
		return Outcome{}, false
	}
	l.attackToTheEnd(ctx, outcome.Open)
	undecided.Reason = "the bounds leave it open, and " + tooLarge(g, "a search", int64(g.Len())*planBytes, r.Memory)
	return undecided, true
}

func tooLarge(g *graph.Graph, what string, need, have int64) string {
	if need <= have {
		return fmt.Sprintf("%s is limited to %d values, where the problem has %d", what, mostPlanned, g.Len())
	}
	return fmt.Sprintf("with %d values, %s takes %d MiB of memory, where %d MiB are allowed for it", g.Len(), what, need>>20, have>>20)
}

// CanEnclose returns an error, which matches errors.ErrUnsupported, if Enclose would not fit the memory.
func CanEnclose(g *graph.Graph, s Settings) error {
	need := 2 * int64(g.Len()) * planBytes // in float64
	if g.Len() <= largeValues || need <= s.Memory && g.Len() <= mostPlanned {
		return nil
	}
	return fmt.Errorf("%s: %w", tooLarge(g, "a range for every neuron", need, s.Memory), errors.ErrUnsupported)
}

// leanWorkers is as many of the threads as the memory has room for.
func (r *run) leanWorkers(g *graph.Graph) int {
	workers := r.Threads
	for workers > 1 && forward.Footprint(g, workers) > r.Memory {
		workers--
	}
	return workers
}

// prove bounds the task in the arithmetic that is asked for.
func (l *large) prove(ctx context.Context) Outcome {
	undecided := Outcome{Open: l.task.Regions}
	switch {
	case l.Certifying:
		return undecided
	case l.Arithmetic == Machine:
		return l.proveForMachines(ctx)
	}
	if l.Arithmetic == Either && (l.task.Rounds() || l.task.Typed) {
		return l.proveAsRun(ctx)
	}
	open := l.refute(ctx, l.net, l.point, l.task.Regions)
	switch {
	case len(open) > 0:
		return Outcome{Open: open}
	case l.Arithmetic == Real:
		return Outcome{Proved: Real}
	case !l.task.Rounds():
		return Outcome{Proved: Machine}
	}
	l.hunt(ctx)
	if ctx.Err() != nil || l.judge.Unrefereed() || l.judge.Witness() != nil {
		return undecided
	}
	return Outcome{Proved: Real}
}

// proveAsRun bounds the task with an allowance for rounding. In a piecewise-linear net that is found
// afterwards, from the ranges that the bounds have given, and moves the offsets of the atoms.
func (l *large) proveAsRun(ctx context.Context) Outcome {
	undecided := Outcome{Open: l.task.Regions}
	task, net, point := l.task.AsRun(), l.net, l.point
	if noise.Footprint(task.Graph)+forward.Footprint(task.Graph, 1) > 2*l.Memory { // the graph has the other half
		return undecided
	}
	subject := task.Noise()
	subject.Unsettled = net.Piecewise()
	analysis := noise.Analyse(subject)
	if subject.Unsettled {
		l.noise = analysis
		defer func() { l.noise = nil }()
	} else {
		if l.surveyed(analysis).atPoint(ctx, task.Regions) == nil {
			return undecided
		}
		pass, err := analysis.Over(ctx, spec.Hull(task.Regions), nil, l.Threads)
		if err != nil || pass.Flaw != nil {
			return undecided
		}
		task = task.Covered(analysis, &pass.Estimate)
	}
	if task != l.task {
		if net, _ = forward.New(ctx, task.Graph, l.leanWorkers(task.Graph)); net == nil {
			return undecided
		}
		point = net.NewPoint()
	}
	if len(l.refute(ctx, net, point, task.Regions)) > 0 {
		return undecided
	}
	return Outcome{Proved: Statistical, flawless: true}
}

// allowing returns a bound on atoms that also allows for rounding in a box, if the run asks for that.
// The allowance is found once a bound first needs it.
func (l *large) allowing(ctx context.Context, box spec.Box, known noise.Known) func(spec.Atom, float64) float64 {
	if l.noise == nil {
		return func(_ spec.Atom, upper float64) float64 { return upper }
	}
	find := func() []float64 {
		outputs := l.noise.Graph.Outputs
		reaches := slices.Repeat([]float64{inf}, len(outputs))
		pass, err := l.noise.Over(ctx, box, known, l.Threads)
		for i := 0; i < len(outputs) && err == nil && pass.Flaw == nil; i++ {
			reaches[i] = pass.Reach(outputs[i])
		}
		return reaches
	}
	var reaches []float64
	return func(a spec.Atom, upper float64) float64 {
		if upper >= 0 {
			return upper
		}
		if reaches == nil {
			reaches = find()
		}
		// Measuring the gains takes long at this size, and can only matter where the margin is not wide.
		const largestGain = 256
		if reach := reaches[a.Row]; !l.noise.Measured() && upper+reach < 0 && upper+largestGain*reach >= 0 {
			if l.surveyed(l.noise).atPoint(ctx, []spec.Region{{Box: box}}) == nil {
				return inf
			}
			reaches = find()
		}
		return upper + reaches[a.Row] // a rounded sum keeps its sign
	}
}

func (l *large) surveyed(a *noise.Analysis) *survey {
	return &survey{run: l.run, task: l.task, analysis: a}
}

func (l *large) proveForMachines(ctx context.Context) Outcome {
	undecided := Outcome{Open: l.task.Regions}
	task := l.task.Literal()
	m, err := task.Machine()
	if err != nil {
		return undecided
	}
	net, err := forward.New(ctx, m, l.leanWorkers(m))
	if err != nil || len(l.refute(ctx, net, net.NewPoint(), task.Regions)) > 0 {
		return undecided
	}
	if box := spec.Hull(task.Regions); machine.Overflows(m, box.Lower, box.Upper) {
		return undecided
	}
	return Outcome{Proved: Machine}
}

// refute returns what the bounds leave open. It moves the point.
func (l *large) refute(ctx context.Context, net *forward.Net, point *forward.Point, regions []spec.Region) (open []spec.Region) {
	var forms *forward.Forms
	for _, r := range regions {
		cases := l.byIntervals(ctx, net, r)
		if len(cases) > 0 && ctx.Err() == nil && net.Piecewise() && (!l.planned || varying(r.Box) <= fewForForms) {
			l.enter(stageForms, len(cases))
			if forms == nil {
				forms = net.Forms(point)
			}
			cases = l.byForms(ctx, forms, r.Box, cases, l.halvings(r.Box))
		}
		open = append(open, spec.Of(cases)...)
	}
	return open
}

// halvings is how often a box may be halved for the linear forms. With a plan, the cascade does that better.
func (l *large) halvings(box spec.Box) int {
	const fewToHalve, deepest = 16, 6
	if l.planned || varying(box) > fewToHalve {
		return 0
	}
	return deepest
}

// byForms returns the cases that linear forms leave open in a box. It gives up at the first piece that
// stays open after all its halvings.
func (l *large) byForms(ctx context.Context, forms *forward.Forms, box spec.Box, cases []*spec.Case, halvings int) []*spec.Case {
	if forms.Enclose(ctx, box) {
		allow := l.allowing(ctx, box, func(v graph.Value) noise.Interval {
			lo, hi := forms.Range(v)
			return noise.Interval{Lo: lo, Hi: hi}
		})
		cases = l.unrefuted(stageForms, cases, func(a spec.Atom) float64 { return allow(a, forms.Upper(a)) })
	}
	if len(cases) == 0 || halvings == 0 || ctx.Err() != nil || varying(box) == 0 {
		return cases
	}
	for _, half := range halves(box) {
		if len(l.byForms(ctx, forms, half, cases, halvings-1)) > 0 {
			return cases
		}
	}
	return nil
}

// halves divides a box along its widest input.
func halves(box spec.Box) [2]spec.Box {
	widest := 0
	for i, lo := range box.Lower {
		if box.Upper[i]-lo > box.Upper[widest]-box.Lower[widest] {
			widest = i
		}
	}
	middle := box.Lower[widest]/2 + box.Upper[widest]/2
	low := spec.Box{Lower: box.Lower, Upper: slices.Clone(box.Upper)}
	high := spec.Box{Lower: slices.Clone(box.Lower), Upper: box.Upper}
	low.Upper[widest] = middle
	high.Lower[widest] = middle
	return [2]spec.Box{low, high}
}

func varying(box spec.Box) (n int) {
	for i, lo := range box.Lower {
		if !simplify.Fixed(lo, box.Upper[i]) {
			n++
		}
	}
	return n
}

// byIntervals takes a backward pass for each case that the last layers do not refute, until one fails.
func (l *large) byIntervals(ctx context.Context, net *forward.Net, r spec.Region) []*spec.Case {
	l.enter(stageIntervals, len(r.Cases))
	intervals := net.Intervals(ctx, r.Box)
	if intervals == nil {
		return r.Cases
	}
	allow := l.allowing(ctx, r.Box, nil)
	cases := l.unrefuted(stageIntervals, r.Cases, func(a spec.Atom) float64 { return allow(a, intervals.Shallow(ctx, a)) })
	deep := func(a spec.Atom) float64 { return allow(a, intervals.Deep(ctx, a)) }
	for len(cases) > 0 && least(cases[0].Goal, deep) < 0 {
		cases = cases[1:]
	}
	return cases
}

// unrefuted drops the cases that have an atom whose upper bound is below 0.
func (l *large) unrefuted(stage string, cases []*spec.Case, upper func(spec.Atom) float64) []*spec.Case {
	gap := 0.0
	open := slices.DeleteFunc(slices.Clone(cases), func(c *spec.Case) bool {
		bound := least(c.Goal, upper)
		gap = max(gap, bound)
		return bound < 0
	})
	l.report(stage, len(open), gap)
	return open
}

// least bounds a goal by its atoms, and stops at the first that is below 0.
func least(g spec.Goal, upper func(spec.Atom) float64) float64 {
	bound := inf
	for _, a := range g {
		if bound = min(bound, upper(a)); bound < 0 {
			break
		}
	}
	return bound
}

// hunt looks for a counterexample that rounding makes, where the attack came nearest.
func (l *large) hunt(ctx context.Context) {
	if l.attack.Highest() == nil {
		l.attack.Open(ctx, l.task.Regions[0])
	}
	peak := l.attack.Highest()
	if peak == nil || l.task.Given[peak.Case.ID].Impossible {
		return
	}
	l.judge.Settle()
	meter := work.Of(ctx)
	h := &hunter{judge: l.judge, meter: meter, start: meter.Total(), nearest: inf, random: rand.New(rand.NewPCG(1, 2))}
	h.probe(ctx, []attack.Peak{*peak})
	for turn := 0; h.nearest <= witness.Nearby && h.goesOn(ctx, false); turn++ {
		l.attack.Restart(ctx, l.task.Regions[turn%len(l.task.Regions)])
		h.probe(ctx, []attack.Peak{*l.attack.Highest()})
	}
}

// attackToTheEnd goes on until the deadline, or for a while if there is none.
func (l *large) attackToTheEnd(ctx context.Context, regions []spec.Region) {
	if l.NoAttack || ctx.Err() != nil {
		return
	}
	limit := work.Never
	if l.Horizon == work.Never {
		limit = lastAttack / work.Amount(l.Threads)
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	l.enter(stageAttack, spec.Count(regions))
	for turn := 0; ctx.Err() == nil; turn++ {
		l.attack.Restart(ctx, regions[turn%len(regions)])
	}
}

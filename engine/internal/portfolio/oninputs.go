package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// onInputs is the strategy of splitting boxes.
type onInputs[T cpu.Float] struct {
	*reporter
	search  *bab.Inputs[T]
	all     []*spec.Case
	several bool // boxes
	restart bool // whether what is left goes on from the whole box
	final   bool // whether nothing more precise follows
	unswept *tighten.Tightener[T]
	worst   float64
	batch   work.Amount // a guess at the cost of one batch
}

// mostStuck is how many boxes may fail in the last precision before the search ends. They all take memory, and
// it goes on only for the sake of a counterexample.
const mostStuck = 1 << 16

// keptNumbers is the most bounds of boxes that are handed on to the next precision.
const keptNumbers = 1 << 22

func (c *cascade[T]) newOnInputs(t *tighten.Tightener[T], cases []*spec.Case, a *attack.Attack[T]) *onInputs[T] {
	return &onInputs[T]{
		reporter: c.reporter,
		search:   &bab.Inputs[T]{Crew: c.crew, Bounds: t.Bounds, Limits: c.limits, Attack: a, Whole: c.whole},
		all:      cases,
		final:    !cpu.Single[T]() && !c.exact,
		worst:    inf,
	}
}

// onInputs searches some regions within the box of t, with a box to each lane.
func (c *cascade[T]) onInputs(t *tighten.Tightener[T], regions []spec.Region, a *attack.Attack[T]) strategy {
	s := c.newOnInputs(t, spec.Cases(regions), a)
	if c.relieves() {
		s.search.Rounding = c.rounding
	}
	s.several = len(regions) > 1
	s.restart = !s.several && len(t.Bounds.Varying) > fewInputs
	dimensions := c.plan.Sets.Dimensions(t.Bounds.Varying)
	passes := 40 + 12*len(regions[0].Cases)
	s.batch = work.Amount(t.Bounds.View.Work() * passes)
	if s.restart && dimensions > crown.MaxGenerators {
		s.batch = work.Never // hopeless, and so only for when nothing else is left
	}
	for _, r := range slices.Backward(regions) {
		s.search.Add(r, c.varying(r.Box))
	}
	return s
}

// onSingleBoxes is onInputs for a large network. Unless the bounds have reached every neuron, all
// the workers first see to that, for each box inherits from them.
func (c *cascade[T]) onSingleBoxes(b *bounded[T], a *attack.Attack[T]) strategy {
	s := c.newOnInputs(b.tightener, b.open, a)
	s.restart = true
	if !b.swept {
		s.unswept = b.tightener
	}
	s.search.Tighten = func(ctx context.Context, worker int, bounds *crown.Bounds[T]) {
		alone := &tighten.Tightener[T]{Crew: c.crew.Only(worker), Bounds: bounds, Limits: c.limits}
		alone.Sweep(ctx, alone.DeepPoly(), nil)
	}
	s.search.Add(spec.Of(b.open)[0], b.tightener.Bounds.Varying)
	return s
}

func (s *onInputs[T]) advance(ctx context.Context, amount work.Amount) status {
	if t := s.unswept; t != nil {
		s.unswept = nil
		t.Sweep(ctx, t.DeepPoly(), nil)
		return running
	}
	s.report(stageInputs, len(s.all), s.worst)
	s.search.Branch(ctx, s.search.Crew.Meter.Now()+amount)
	s.worst = s.search.Upper()
	if s.search.Open() == 0 || s.search.Blocked() && !s.final || s.search.Stuck() > mostStuck {
		return ended
	}
	return running
}

// left keeps the boxes if they are worth their memory. Otherwise the open cases start again from
// the whole box.
func (s *onInputs[T]) left() []spec.Region {
	if s.search.Bounds.Ground != nil {
		return s.recorded()
	}
	small := s.search.Open()*len(s.all[0].Lower) < keptNumbers
	if !s.restart && (s.several || small) {
		return s.search.Left()
	}
	open := s.search.OpenCases()
	return spec.Of(slices.DeleteFunc(slices.Clone(s.all), func(c *spec.Case) bool { return !open[c.ID] }))
}

func (s *onInputs[T]) least() work.Amount  { return s.batch }
func (s *onInputs[T]) gap() float64        { return s.worst }
func (s *onInputs[T]) tight() bool         { return false }
func (s *onInputs[T]) cases() []*spec.Case { return s.all }

// relieves reports whether a search on inputs gives its boxes allowances of their own.
func (c *cascade[T]) relieves() bool {
	return c.rounding != nil && c.rounding.Needed != nil && !slices.Contains(c.whole, true)
}

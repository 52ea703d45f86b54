package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/search"
	"deepmip/engine/internal/tighten"
)

// onInputs is the strategy of splitting boxes.
type onInputs[T kernel.Float] struct {
	*cascade[T]
	search  *search.Inputs[T]
	all     []*attack.Case
	several bool // boxes
	restart bool // whether what is left goes on from the whole box
	unswept *tighten.Tightener[T]
	worst   float64
	batch   time.Duration // a guess at the time of one batch
}

func (c *cascade[T]) onInputs(t *tighten.Tightener[T], regions [][]*attack.Case) strategy {
	s := &onInputs[T]{
		cascade: c, all: slices.Concat(regions...), worst: math.Inf(1), several: len(regions) > 1,
		restart: len(regions) == 1 && len(t.Bounds.Varying) > fewInputs,
		search:  &search.Inputs[T]{Crew: c.crew, Bounds: t.Bounds, Limits: &c.limits, Attack: c.attack, Whole: c.whole},
		batch:   time.Duration(t.Bounds.View.Work() * (20 + 6*len(regions[0]))),
	}
	if s.restart && len(t.Bounds.Varying) > backsub.MaxGenerators {
		s.batch = math.MaxInt64 / 2 // hopeless, and so only for when nothing else is left
	}
	for _, cases := range slices.Backward(regions) {
		s.search.Add(cases, c.varying(cases[0].Lower, cases[0].Upper))
	}
	return s
}

// onSingleBoxes is onInputs for a large network. Unless t has reached every neuron, all the workers
// first see to that, for each box inherits from it.
func (c *cascade[T]) onSingleBoxes(t *tighten.Tightener[T], cases []*attack.Case, whole bool) strategy {
	s := &onInputs[T]{cascade: c, all: cases, worst: math.Inf(1), restart: true}
	if !whole {
		s.unswept = t
	}
	s.search = &search.Inputs[T]{Crew: c.crew, Bounds: t.Bounds, Limits: &c.limits, Attack: c.attack, Whole: c.whole}
	s.search.Tighten = func(ctx context.Context, worker int, bounds *backsub.Bounds[T]) {
		alone := &tighten.Tightener[T]{Crew: c.crew.Only(worker), Bounds: bounds, Limits: &c.limits}
		alone.Sweep(ctx, alone.DeepPoly(), nil)
	}
	s.search.Add(cases, t.Bounds.Varying)
	return s
}

func (s *onInputs[T]) advance(ctx context.Context, d time.Duration) status {
	if t := s.unswept; t != nil {
		s.unswept = nil
		t.Sweep(ctx, t.DeepPoly(), nil)
		return running
	}
	s.report(stageInputs, len(s.all), s.worst)
	s.search.Grow(ctx, time.Now().Add(d))
	s.worst = s.search.Upper()
	if s.search.Open() == 0 || s.search.Blocked() && kernel.Single[T]() || s.search.Blocked() && s.exact {
		return ended
	}
	return running
}

// left keeps the boxes if they are worth their memory. Otherwise the open cases start again from
// the whole box.
func (s *onInputs[T]) left() [][]*attack.Case {
	if !s.restart && (s.several || s.search.Open()*len(s.all[0].Lower) < keptNumbers) {
		return s.search.Left()
	}
	open := s.search.OpenCases()
	if len(open) == 0 {
		return nil
	}
	return [][]*attack.Case{slices.DeleteFunc(slices.Clone(s.all), func(c *attack.Case) bool { return !open[c.ID] })}
}

const keptNumbers = 1 << 22

func (s *onInputs[T]) least() time.Duration  { return s.batch }
func (s *onInputs[T]) gap() float64          { return s.worst }
func (s *onInputs[T]) cases() []*attack.Case { return s.all }

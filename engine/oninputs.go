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
	search *search.Inputs[T]
	all    []*attack.Case
	wide   bool // one box, in which many inputs vary
	worst  float64
	batch  time.Duration // a guess at the time of one batch
}

func (c *cascade[T]) onInputs(t *tighten.Tightener[T], regions [][]*attack.Case) strategy {
	s := &onInputs[T]{
		cascade: c, all: slices.Concat(regions...), worst: math.Inf(1), wide: len(regions) == 1 && len(t.Bounds.Varying) > fewInputs,
		search: &search.Inputs[T]{Crew: c.crew, Bounds: t.Bounds, Limits: &c.limits, Attack: c.attack, Whole: c.whole},
		batch:  time.Duration(t.Bounds.View.Work() * (20 + 6*len(regions[0]))),
	}
	if s.wide && len(t.Bounds.Varying) > backsub.MaxGenerators {
		s.batch = math.MaxInt64 / 2 // hopeless, and so only for when nothing else is left
	}
	for _, cases := range slices.Backward(regions) {
		s.search.Add(cases, c.varying(cases[0].Lower, cases[0].Upper))
	}
	return s
}

func (s *onInputs[T]) advance(ctx context.Context, d time.Duration) status {
	s.report(stageInputs, len(s.all), s.worst)
	s.search.Grow(ctx, time.Now().Add(d))
	s.worst = s.search.Upper()
	if s.search.Open() == 0 || s.search.Blocked() && kernel.Single[T]() || s.search.Blocked() && s.exact {
		return ended
	}
	return running
}

// left keeps the boxes if there are few inputs. Otherwise they are of little use to the other
// strategy, and the open cases start again from the whole box.
func (s *onInputs[T]) left() [][]*attack.Case {
	boxes := s.search.Left()
	if !s.wide || len(boxes) == 0 {
		return boxes
	}
	open := map[int]bool{}
	for _, c := range slices.Concat(boxes...) {
		open[c.ID] = true
	}
	return [][]*attack.Case{slices.DeleteFunc(slices.Clone(s.all), func(c *attack.Case) bool { return !open[c.ID] })}
}

func (s *onInputs[T]) least() time.Duration  { return s.batch }
func (s *onInputs[T]) gap() float64          { return s.worst }
func (s *onInputs[T]) cases() []*attack.Case { return s.all }

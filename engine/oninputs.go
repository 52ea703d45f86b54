package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/search"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/tune"
)

// onInputs is the strategy of splitting boxes.
type onInputs[T kernel.Float] struct {
	*cascade[T]
	search *search.Inputs[T]
	all    []*attack.Case
	worst  float64
}

func (c *cascade[T]) onInputs(t *tighten.Tightener[T], regions [][]*attack.Case) strategy {
	s := &search.Inputs[T]{Crew: c.crew, Bounds: t.Bounds, Limits: &c.limits, Attack: c.attack, Whole: c.whole}
	for _, cases := range slices.Backward(regions) {
		s.Add(cases, c.varying(cases[0].Lower, cases[0].Upper))
	}
	return &onInputs[T]{c, s, slices.Concat(regions...), math.Inf(1)}
}

// manyStuck is the number of boxes blocked by rounding at which the rest go on in more precision too.
const manyStuck = 256

func (s *onInputs[T]) advance(ctx context.Context, d time.Duration) status {
	s.report(stageInputs, len(s.all), s.worst)
	s.search.Grow(ctx, time.Now().Add(d))
	s.worst = s.search.Upper()
	tune.Log("  open %d stuck %d closed %.6f", s.search.Open(), s.search.Stuck(), s.search.Closed())
	if s.search.Open() == 0 || s.search.Stuck() >= manyStuck {
		return ended
	}
	return running
}

func (s *onInputs[T]) least() time.Duration   { return 0 }
func (s *onInputs[T]) gap() float64           { return s.worst }
func (s *onInputs[T]) left() [][]*attack.Case { return s.search.Left() }
func (s *onInputs[T]) cases() []*attack.Case  { return s.all }

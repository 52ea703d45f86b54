package attack

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// Peak is where a climb ended, whether or not it met its case.
type Peak struct {
	Case   *spec.Case
	Point  []float64 // for each input of the graph
	Margin float64
}

// Peaks climbs one batch from random points, with steps that shrink to a share of the box. It returns
// where the lanes ended, the highest first.
func (a *Attack[T]) Peaks(ctx context.Context, cases []*spec.Case, steps int, last float64) []Peak {
	c := a.take(ctx)
	defer a.put(c)
	c.scatter(a.deal(cases, &c.cases))
	c.climb(ctx, steps, firstShare, last)
	a.record(c)
	peaks := make([]Peak, lanes)
	for lane := range peaks {
		peaks[lane] = c.peak(lane)
	}
	slices.SortStableFunc(peaks, func(p, q Peak) int { return cmp.Compare(q.Margin, p.Margin) })
	return peaks
}

// Highest is the highest point at which a restart has ended, or nil. The case is on the rows of the plan.
func (a *Attack[T]) Highest() *Peak {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.highest
}

// noteHighest needs the lock.
func (c *climber[T]) noteHighest() {
	lane := slices.Index(c.margin[:], slices.Max(c.margin[:]))
	if c.highest == nil || c.margin[lane] > c.highest.Margin {
		c.highest = new(c.peak(lane))
	}
}

func (c *climber[T]) peak(lane int) Peak {
	aim := c.cases[lane]
	point := make([]float64, len(aim.Lower))
	for i := range point {
		point[i] = aim.Lower[i]/2 + aim.Upper[i]/2
	}
	for row, i := range c.plan.Inputs {
		if x := float64(c.v[row*lanes+lane]); !math.IsNaN(x) {
			point[i] = min(max(x, aim.Lower[i]), aim.Upper[i])
		}
	}
	return Peak{aim, point, c.margin[lane]}
}

package device

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// pointOf is one of some points, for each input of the graph.
func (t *twins) pointOf(m bound.Maximisers[float32], lane int) []float64 {
	x := make([]float64, t.graph.Inputs)
	for _, row := range m.Rows {
		x[t.cores.Space.Plan.Inputs[row]] = float64(m.X[int(row)*len(m.Cases)+lane])
	}
	return x
}

func (t *twins) marginAt(c *spec.Case, x []float64) float64 {
	values, margin := t.valuesAt(x), math.Inf(1)
	for _, a := range c.Goal {
		margin = min(margin, a.Sign*values[a.Row]+a.Offset)
	}
	return margin
}

// climbOnHost is PGD in float64, with a gradient from differences. It returns the best margin on the way.
func (t *twins) climbOnHost(run bound.Ascent[float32], lane int) float64 {
	const h = 1e-7
	c, x, size := run.Cases[lane], t.pointOf(run.Maximisers, lane), float64(run.Size[lane])
	momentum, best := make([]float64, len(x)), t.marginAt(c, x)
	for range run.Steps {
		here := t.marginAt(c, x)
		for i := range x {
			moved := slices.Clone(x)
			moved[i] += h
			momentum[i] = (t.marginAt(c, moved)-here)/h + float64(run.Keep[lane])*momentum[i]
		}
		for i, lo := range t.box.Lower {
			if hi := t.box.Upper[i]; math.Abs(momentum[i]) > h {
				x[i] = min(max(x[i]+math.Copysign(size*(hi-lo), momentum[i]), lo), hi)
			}
		}
		best, size = max(best, t.marginAt(c, x)), size*run.Decay[lane]
	}
	return best
}

// This is short enough for scripts/oclgrind.sh. Every atom holds, so each lane follows only its worst.
func TestEveryKernelOfTheAttackClimbsAsTheHostDoes(t *testing.T) {
	const compared = 4
	eachOfReLUs(t, func(r *rand.Rand, s *twins) {
		p := s.cores.Space.Plan
		climber := s.device.choice.NewClimber(p, p.Full)
		width, lo, hi := climber.Width(), float32(s.box.Lower[0]), float32(s.box.Upper[0])
		each := func(x float32, times int) []float32 { return slices.Repeat([]float32{x}, times*width) }
		run := bound.Ascent[float32]{
			Maximisers: bound.Maximisers[float32]{Rows: p.Full[0].Rows, Lo: each(lo, len(p.Inputs)), Hi: each(hi, len(p.Inputs))},
			Steps:      3, Size: each(0.2, 1), Keep: each(0.5, 1), Leak: each(0, 1), Decay: slices.Repeat([]float64{0.6}, width),
			Margin: make([]float64, width),
		}
		for range run.Lo {
			run.X = append(run.X, lo+r.Float32()*(hi-lo))
		}
		for range width {
			run.Cases = append(run.Cases, &spec.Case{Goal: s.roots[r.IntN(len(s.roots))].Goal})
		}
		var want []float64
		for lane := width - compared; lane < width; lane++ {
			want = append(want, s.climbOnHost(run, lane))
		}
		before := climber.device.Transfers.Load()
		if !climber.Climb(t.Context(), run) || climber.device.Transfers.Load() != before+2 {
			t.Fatalf("the run took %d transfers", climber.device.Transfers.Load()-before)
		}
		for i, want := range want {
			lane := width - compared + i
			there := s.marginAt(run.Cases[lane], s.pointOf(run.Maximisers, lane))
			if got := run.Margin[lane]; !(math.Abs(got-want) <= roundingTolerance && math.Abs(got-there) <= roundingTolerance) {
				t.Errorf("lane %d has the margin %g and a point with %g, and %g on the host", lane, got, there, want)
			}
		}
	})
}

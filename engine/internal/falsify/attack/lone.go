package attack

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/model/spec"
)

// Lone is the attack on a graph as loaded, with one point at a time. It needs no plan and no bounds, so
// it can start at once on a network of any size. Its goals are on the graph's outputs.
type Lone struct {
	point   *forward.Point
	judge   Judge
	random  *rand.Rand
	nearest map[*spec.Case]float64 // the best margin so far
	needed  float64                // the margin that is worth the judge's time
	highest *Peak
	runs    int
}

// Pace is the course of one climb. Its steps shrink from the share First of the box to the share Last.
type Pace struct {
	Steps       int
	First, Last float64
}

// The paces. A counterexample that was hidden on purpose lies where only many small steps lead.
var (
	leap     = Pace{Steps: 2, First: 0.5, Last: 0.12} // from the centre, where a small box is all but linear
	creeping = Pace{Steps: 1000, First: 0.005, Last: 0.00025}
	paces    = [...]Pace{{10, 0.25, 0.04}, {40, 0.25, 0.01}, {10, 0.5, 0.1}, {100, 0.1, 0.003}, {300, 0.025, 0.001}, creeping}
)

// NewLone prepares an attack that moves a point.
func NewLone(point *forward.Point, judge Judge) *Lone {
	return &Lone{point: point, judge: judge, random: rand.New(rand.NewPCG(1, 2)), nearest: map[*spec.Case]float64{}}
}

// Highest is the highest point so far, or nil.
func (a *Lone) Highest() *Peak { return a.highest }

// Open climbs from the centre of a region to the corner that favours its nearest case, and a step further.
func (a *Lone) Open(ctx context.Context, r spec.Region) {
	x := make([]float64, len(r.Lower))
	for i := range x {
		x[i] = r.Lower[i]/2 + r.Upper[i]/2
	}
	a.climb(ctx, r, x, 0, leap)
}

// Restart climbs once from a random point. Each call takes another pace, and every other the nearest case.
func (a *Lone) Restart(ctx context.Context, r spec.Region) {
	x := make([]float64, len(r.Lower))
	for i := range x {
		t := a.random.Float64()
		x[i] = r.Lower[i]*(1-t) + r.Upper[i]*t
	}
	rank := 0
	if a.runs%2 == 1 {
		t := a.random.Float64()
		rank = int(t * t * t * float64(len(r.Cases)))
	}
	pace := paces[(a.runs+a.runs/len(paces))%len(paces)]
	a.runs++
	a.climb(ctx, r, x, rank, pace)
}

// climb aims at the case with some rank by nearness, and watches all the others.
func (a *Lone) climb(ctx context.Context, r spec.Region, x []float64, rank int, pace Pace) {
	var aim *spec.Case
	momentum := make([]float64, len(x))
	share, decay := pace.First, math.Pow(pace.Last/pace.First, 1/float64(pace.Steps))
	for step := 0; ; step++ {
		a.point.Move(ctx, x)
		if ctx.Err() != nil || a.measure(r, x) || step == pace.Steps {
			return
		}
		if aim == nil {
			nearer := func(p, q *spec.Case) int { return cmp.Compare(a.nearest[q], a.nearest[p]) }
			aim = slices.SortedStableFunc(slices.Values(r.Cases), nearer)[rank]
		}
		worst := slices.MinFunc(aim.Goal, func(p, q spec.Atom) int { return cmp.Compare(a.point.Value(p), a.point.Value(q)) })
		for i, slope := range a.point.Gradient(ctx, []spec.Atom{worst}) {
			momentum[i] = momentum[i]/2 + slope
			if momentum[i] > 0 || momentum[i] < 0 {
				x[i] += math.Copysign(share*(r.Upper[i]-r.Lower[i]), momentum[i])
			}
			x[i] = min(max(x[i], r.Lower[i]), r.Upper[i])
		}
		share *= decay
	}
}

// measure notes how near the point is to each case, and reports whether the judge has accepted it.
func (a *Lone) measure(r spec.Region, x []float64) bool {
	best := Peak{Margin: math.Inf(-1)}
	for _, c := range r.Cases {
		margin := math.MaxFloat64
		for _, atom := range c.Goal {
			margin = min(margin, a.point.Value(atom))
		}
		if old, ok := a.nearest[c]; !ok || margin > old {
			a.nearest[c] = margin
		}
		if margin > best.Margin {
			best = Peak{Case: c, Margin: margin}
		}
	}
	if best.Case == nil {
		return false
	}
	best.Point = slices.Clone(x)
	if a.highest == nil || best.Margin > a.highest.Margin {
		a.highest = &best
	}
	if best.Margin < a.needed {
		return false
	}
	a.needed = 1.25*best.Margin + math.SmallestNonzeroFloat64 // a replay takes as long as several steps
	return a.judge(best.Case, best.Point)
}

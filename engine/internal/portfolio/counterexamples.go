package portfolio

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// Training needs counterexamples that differ. The attack finds some for other cases and in other basins, but its points
// gather at a few peaks. So random walks then spread out from those, and of all that the judge accepts, the ones that
// lie furthest apart are kept.

// MoreCounterexamples returns up to n different counterexamples, beginning with one that is known.
func MoreCounterexamples(ctx context.Context, j *witness.Judge, first *witness.Witness, n int, s run.Settings) []*witness.Witness {
	c := &collector{
		decision: &decision{Run: run.New(ctx, s).Auxiliary(), given: j.Query, judge: j},
		random:   rand.New(rand.NewPCG(s.Seed, 0)), found: []*witness.Witness{first},
	}
	const leastChoice = 64 // points to choose from, however few are wanted
	c.attack(ctx, max(n, leastChoice))
	c.walk(ctx, len(c.found)+max(2*n, leastChoice))
	return c.furthestApart(ctx, n)
}

type collector struct {
	*decision
	random *rand.Rand
	found  []*witness.Witness
}

// offer reports whether a point is a counterexample that has not been found before.
func (c *collector) offer(id int, point []float64) bool {
	w := c.judge.Examine(id, point)
	if w == nil || slices.ContainsFunc(c.found, func(old *witness.Witness) bool { return slices.Equal(old.Inputs, w.Inputs) }) {
		return false
	}
	c.found = append(c.found, w)
	return true
}

// attack runs PGD from about that many random points.
func (c *collector) attack(ctx context.Context, points int) {
	const steps = 20
	g, regions := c.given.Graph, c.given.Regions
	if c.NoAttack || g.Len() > c.LargeValues || !c.plannable(g) || slices.ContainsFunc(regions, isUnbounded) {
		return
	}
	a, cases, _ := c.inReals(c.given, regions).plannedAttack(ctx, regions, func(*spec.Case, []float64) bool { return false })
	for tried := 0; a != nil && tried < points && ctx.Err() == nil; {
		for _, end := range a.Ends(ctx, cases, attack.Restart(steps)) {
			if tried++; end.Margin >= 0 && ctx.Err() == nil {
				c.offer(end.Case.ID, end.X)
			}
		}
	}
}

// walk moves from a counterexample part of the way to a random point of its box, until there are that many. The steps
// grow while they succeed, and shrink while they fail. A walk moves only some of the inputs, since the
// others may be tied by constraints.
func (c *collector) walk(ctx context.Context, wanted int) {
	const triesForEach, leastStep = 16, 0x1p-20
	step := 1.0
	for tries := triesForEach * (wanted - len(c.found)); tries > 0 && len(c.found) < wanted && work.Proceed(ctx); tries-- {
		from := c.found[len(c.found)-1]
		if c.random.IntN(8) == 0 { // a new walk begins
			from = c.found[c.random.IntN(len(c.found))]
		}
		point, moving := c.boxOf(from).RandomPoint(c.random, false), min(1, 2*c.random.Float64())
		for i, x := range from.Inputs {
			if point[i] = x + step*(point[i]-x); c.random.Float64() > moving {
				point[i] = x
			}
		}
		if c.offer(from.Case, point) {
			step = min(2*step, 1)
		} else if step *= 0.7; step < leastStep { // whole numbers, or a choice, do not move by small steps
			step = 1
		}
	}
}

// boxOf is a finite box around a counterexample, within that of its case.
func (c *collector) boxOf(w *witness.Witness) spec.Box {
	return c.given.Given[w.Case].Clipped(func(i int) float64 { return 1 + 2*math.Abs(w.Inputs[i]) })
}

// furthestApart picks n of the counterexamples. Each next one meets a new case if any does, and otherwise is the
// furthest from those before it, with each input measured by its range.
func (c *collector) furthestApart(ctx context.Context, n int) []*witness.Witness {
	found, n := c.found, min(n, len(c.found))
	nearest, seen := slices.Repeat([]float64{inf}, len(found)), map[int]bool{}
	for k := 1; k < n && ctx.Err() == nil; k++ {
		last, best := found[k-1], k
		box := c.boxOf(last)
		seen[last.Case] = true
		for i := k; i < len(found); i++ {
			nearest[i] = min(nearest[i], squaredDistance(box, last.Inputs, found[i].Inputs))
			if old, bestOld := seen[found[i].Case], seen[found[best].Case]; old == bestOld && nearest[i] > nearest[best] || bestOld && !old {
				best = i
			}
		}
		found[k], found[best], nearest[k], nearest[best] = found[best], found[k], nearest[best], nearest[k]
	}
	return found[:n]
}

func squaredDistance(box spec.Box, a, b []float64) (sum float64) {
	for i := range a {
		if width := box.Upper[i] - box.Lower[i]; width > 0 {
			d := (a[i] - b[i]) / width
			sum += d * d
		}
	}
	return sum
}

package attack

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// To refute a threshold just above the best point, that point must be all but at its peak. Restarts do not get that
// near. So a point that has raised the level of its case is polished by small steps, for as long as that raises it again.

var polishing = Schedule{Steps: 40, First: 0.0005, Last: 0.00001, Spread: 200}

// submit hands the judge a point. It reports whether that is a counterexample, and whether it has raised a level.
func (a *Attack[T]) submit(c *spec.Case, x []float64) (accepted, raised bool) {
	aims := c.Goal.Aims()
	accepted = a.judge(c, x)
	if raised = c.Goal.Aims() != aims; raised {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.unpolished = &Point{Case: c, X: x}
	}
	return accepted, raised
}

// polish runs all the lanes from the point that waits for it, if there is one in some cases. Any other may lie outside the
// boxes that the attack's view is for.
func (b *batch[T]) polish(ctx context.Context, cases []*spec.Case) {
	b.mu.Lock()
	from := b.unpolished
	if from == nil || !slices.Contains(cases, from.Case) {
		b.mu.Unlock()
		return
	}
	b.unpolished = nil
	b.mu.Unlock()
	for lane := range b.cases {
		b.cases[lane] = from.Case
		for row, i := range b.inputs {
			at := row*b.width + lane
			b.lo[at], b.hi[at], b.x[at] = T(from.Case.Lower[i]), T(from.Case.Upper[i]), T(from.X[i])
		}
	}
	b.run(ctx, b.cases, polishing)
}

package frozen

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/work"
)

const lanes = backsub.Lanes

// Lines is what the optimised bound of one goal says about the unstable ReLUs.
type Lines[T kernel.Float] struct {
	bounds *backsub.Bounds[T]
	goal   goal.Goal
	upper  float64
	cells  []cell[T] // all that the goal depends on
}

type cell[T kernel.Float] struct {
	row    int32
	slope  T // in [0, 1]
	weight T // of its argument in the bound
	score  T // for splitting it
}

// Read takes the lines of a batch that has been loaded from some bounds and optimised for some
// goals, one to a lane. It returns nil for each goal that is refuted. The plan must have no
// activation but ReLU, and the bounds must stay as they are from now on.
func Read[T kernel.Float](b *backsub.Batch[T], bounds *backsub.Bounds[T], goals []goal.Goal) []*Lines[T] {
	scores := b.Scores()
	all := make([]*Lines[T], len(goals))
	for lane, g := range goals {
		if b.Upper[lane] < 0 {
			continue
		}
		l := &Lines[T]{bounds: bounds, goal: g, upper: b.Upper[lane]}
		for k := 1; k < b.Plan.Top(); k++ {
			for _, row := range b.View[k].Cells {
				l.cells = append(l.cells, cell[T]{
					row:    row,
					slope:  b.Slope(row, lane),
					weight: T(b.Weight(k, row, lane)),
					score:  scores[int(row)*lanes+lane],
				})
			}
		}
		b.Tally.Add(work.Amount(readWork * len(l.cells)))
		all[lane] = l
	}
	return all
}

const readWork = 40 // for each cell

// Len is the number of unstable ReLUs that the goal depends on.
func (l *Lines[T]) Len() int { return len(l.cells) }

// Upper is the goal's bound with these lines.
func (l *Lines[T]) Upper() float64 { return l.upper }

// rank puts the cells that are most worth splitting first.
func (l *Lines[T]) rank() {
	slices.SortStableFunc(l.cells, func(x, y cell[T]) int { return cmp.Compare(y.score, x.score) })
}

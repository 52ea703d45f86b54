package reduce

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

const lanes = crown.Lanes

// Relaxation is what the optimised bound of one goal says about the unstable ReLUs.
type Relaxation[T cpu.Float] struct {
	bounds *crown.Bounds[T]
	goal   spec.Goal
	upper  float64
	cells  []cell[T] // all that the goal depends on
}

type cell[T cpu.Float] struct {
	row    int32
	slope  T // in [0, 1]
	weight T // of its argument in the bound
	score  T // for splitting it
}

// Read takes the lines of a batch that has been loaded from some bounds and optimised for some
// goals, one to a lane. It returns nil for each goal that is refuted. The plan must have no
// activation but ReLU, and the bounds must stay as they are from now on.
func Read[T cpu.Float](b *crown.Batch[T], bounds *crown.Bounds[T], goals []spec.Goal) []*Relaxation[T] {
	scores := b.Scores()
	all := make([]*Relaxation[T], len(goals))
	for lane, g := range goals {
		if b.Upper[lane] < 0 {
			continue
		}
		l := &Relaxation[T]{bounds: bounds, goal: g, upper: b.Upper[lane]}
		for k := 1; k < b.Plan.Top(); k++ {
			for _, row := range b.View[k].Unstable {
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
func (l *Relaxation[T]) Len() int { return len(l.cells) }

// Upper is the goal's bound with these lines.
func (l *Relaxation[T]) Upper() float64 { return l.upper }

// rank puts the cells that are most worth splitting first.
func (l *Relaxation[T]) rank() {
	slices.SortStableFunc(l.cells, func(x, y cell[T]) int { return cmp.Compare(y.score, x.score) })
}

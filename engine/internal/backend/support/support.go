// Package support maximises linear functions of the inputs over a box together with balls and choices.
//
// Back-substitution ends with a plane over the inputs, and takes its peak in the box. In a ball the
// peak is lower: without the box it is the dual norm of the slopes. This package says how much lower,
// and where it is. So the plane and its peak in the box stay valid for whoever ignores the sets.
package support

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
)

const lanes = cpu.Lanes

// Layout is some sets, on the input rows of a plan. An input that has no row is left out of its
// set, which only adds points. It is read-only.
type Layout struct {
	balls   []ball
	choices []choice
	choice  []int32 // of each row, or -1
	rows    int
}

type ball struct {
	norm          int
	radius        float64
	rows          []int32
	centre, scale []float64
}

type choice struct {
	rows    []int32
	options []spec.Box
}

// Lay places some sets on the rows that hold the given inputs. It returns nil if none has a row.
func Lay(sets spec.Sets, inputs []int) *Layout {
	if sets.Empty() {
		return nil
	}
	rowOf := make(map[int]int32, len(inputs))
	for row, i := range inputs {
		rowOf[i] = int32(row)
	}
	l := &Layout{rows: len(inputs), choice: slices.Repeat([]int32{-1}, len(inputs))}
	for _, b := range sets.Balls {
		if rows, kept := place(b.Inputs, rowOf); len(rows) > 0 {
			l.balls = append(l.balls, ball{b.Norm, b.Radius, rows, pick(b.Centre, kept), pick(b.Scale, kept)})
		}
	}
	for _, c := range sets.Choices {
		rows, kept := place(c.Inputs, rowOf)
		if len(rows) == 0 {
			continue
		}
		options := make([]spec.Box, len(c.Options))
		for n, option := range c.Options {
			options[n] = spec.Box{Lower: pick(option.Lower, kept), Upper: pick(option.Upper, kept)}
		}
		for _, row := range rows {
			l.choice[row] = int32(len(l.choices))
		}
		l.choices = append(l.choices, choice{rows, options})
	}
	if len(l.balls)+len(l.choices) == 0 {
		return nil
	}
	return l
}

// place returns the rows of those inputs that have one, and their positions in the list.
func place(inputs []int, rowOf map[int]int32) (rows []int32, kept []int) {
	for k, i := range inputs {
		if row, ok := rowOf[i]; ok {
			rows = append(rows, row)
			kept = append(kept, k)
		}
	}
	return rows, kept
}

func pick(all []float64, kept []int) []float64 {
	picked := make([]float64, len(kept))
	for n, k := range kept {
		picked[n] = all[k]
	}
	return picked
}

// Planes is a linear function and a box for each lane. Only Rows count.
type Planes[T cpu.Float] struct {
	Rows           []int32
	Slopes, Lo, Hi []T
}

// Solver is one worker's scratch memory for a layout.
type Solver[T cpu.Float] struct {
	*Layout
	point   []T    // the last maximiser in each lane
	present []bool // whether a row is among those of the last planes
	kept    []int  // the positions of those rows in the set at hand
	terms   []term
	movable steepest
}

// NewSolver allocates a solver, or returns nil for a nil layout.
func NewSolver[T cpu.Float](l *Layout) *Solver[T] {
	if l == nil {
		return nil
	}
	return &Solver[T]{Layout: l, point: make([]T, l.rows*lanes), present: make([]bool, l.rows)}
}

// What an element of a ball, and one of an option, costs as work. Unlike a kernel, each lane takes its own time.
const ballWork, optionWork = 400, 100

// Maximise returns, for each lane that is wanted, an amount by which its plane stays below its peak in
// the box, at every point of the sets. That is +Inf if the box surely holds no such point. It also
// returns the work done.
func (s *Solver[T]) Maximise(p Planes[T], wanted func(lane int) bool) (drop [lanes]float64, work int) {
	clear(s.present)
	for _, row := range p.Rows {
		s.present[row] = true
	}
	for i := range s.balls {
		b := &s.balls[i]
		s.keep(b.rows)
		for lane := range lanes {
			if wanted(lane) {
				drop[lane] += s.inBall(b, p, lane)
				work += ballWork * len(s.kept)
			}
		}
	}
	for i := range s.choices {
		c := &s.choices[i]
		s.keep(c.rows)
		for lane := range lanes {
			if wanted(lane) {
				drop[lane] += s.inChoice(c, p, lane)
				work += optionWork * len(s.kept) * len(c.options)
			}
		}
	}
	for lane := range drop {
		drop[lane] *= 1 - roomy*float64(len(s.balls)+len(s.choices))
	}
	return drop, work / lanes
}

func (s *Solver[T]) keep(rows []int32) {
	s.kept = s.kept[:0]
	for k, row := range rows {
		if s.present[row] {
			s.kept = append(s.kept, k)
		}
	}
}

// Place writes the last maximisers over the rows of the sets.
func (s *Solver[T]) Place(points []T) {
	place := func(rows []int32) {
		for _, row := range rows {
			if s.present[row] {
				*cpu.Row(points, row) = *cpu.Row(s.point, row)
			}
		}
	}
	for _, b := range s.balls {
		place(b.rows)
	}
	for _, c := range s.choices {
		place(c.rows)
	}
}

// roomy bounds the relative error of a short run of float64 operations, for each of its terms.
const roomy = 0x1p-49

// certain takes the rounding off a difference of sums, with that many terms of that total size.
// What is not finite counts for nothing.
func certain(drop, size float64, terms int) float64 {
	drop -= roomy*float64(terms+2)*size + 1e-200
	if !(drop > 0) || math.IsInf(drop, 1) {
		return 0
	}
	return drop
}

func clamp(x, lo, hi float64) float64 {
	if x < lo {
		return lo
	}
	if x > hi {
		return hi
	}
	return x
}

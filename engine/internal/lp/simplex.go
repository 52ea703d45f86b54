package lp

import (
	"context"
	"math"
	"sync"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/work"
)

// This is the dual simplex method with steepest-edge pricing and bound flipping. Every column is
// boxed, so the corner that maximises the objective is a dual feasible start. Few rows tend to be
// active at once, so the basis is only the square block of active rows and basic columns, whose
// inverse is kept explicitly. With k active rows a step costs about k·(rows + columns).
//
// Variables are numbered with the columns first, then the slack a_i·x + b_i of each row.

const (
	// feasible is the violation that counts as none.
	feasible = 1e-10
	// accurate is the disagreement between two ways to compute a pivot that calls for a new inverse.
	accurate = 1e-8
)

var pool = sync.Pool{New: func() any { return new(simplex) }}

type simplex struct {
	columns, boxed int // the columns from boxed on are free, and always basic

	a, b, cost   []float64 // the scaled program
	radius, size []float64 // the scales of columns and rows

	active, basic []int     // the rows and columns of the basis
	stride        int       // the row length of inverse and packed
	inverse       []float64 // how each basic column moves with each active row's slack
	packed        []float64 // the basic columns of a

	side    []float64 // for each variable, -1 at its lower bound, 1 at its upper bound, 0 if basic
	reduced []float64 // for each variable that is not basic, how the objective moves with it
	weight  []float64 // for each basic variable, the squared norm of how it moves with b
	rest    []float64 // for each row, its slack if the basic columns were 0
	slack   []float64 // for each row that is not active
	value   []float64 // for each basic column
	dual    []float64 // for each row, once solved

	alpha            []float64 // how the leaving variable moves with each column
	rho              []float64 // how it moves with each active row's slack
	moves, tau, work []float64 // for each basic column
	breaks           []breakpoint
}

// allocate makes room for a program whose basis has fewer than stride rows.
func (s *simplex) allocate(rows, boxed, extra, stride int) {
	s.columns, s.boxed, s.stride = boxed+extra, boxed, stride
	s.active, s.basic = s.active[:0], s.basic[:0]
	s.inverse, s.radius = resize(s.inverse, stride*stride), resize(s.radius, boxed)
	s.cost, s.alpha = resize(s.cost, s.columns), resize(s.alpha, s.columns)
	for _, v := range [...]*[]float64{&s.value, &s.rho, &s.moves, &s.tau, &s.work} {
		*v = resize(*v, stride)
	}
	s.setRows(rows)
}

// setRows changes the number of rows. Those that stay keep their numbers.
func (s *simplex) setRows(rows int) {
	s.a, s.packed = resize(s.a, rows*s.columns), resize(s.packed, rows*s.stride)
	for _, v := range [...]*[]float64{&s.b, &s.size, &s.rest, &s.slack, &s.dual} {
		*v = resize(*v, rows)
	}
	for _, v := range [...]*[]float64{&s.side, &s.reduced, &s.weight} {
		*v = resize(*v, s.columns+rows)
	}
}

func (s *simplex) row(i int) []float64 { return s.a[i*s.columns:][:s.columns] }

func (s *simplex) inverseRow(at int) []float64 { return s.inverse[at*s.stride:][:len(s.active)] }

func (s *simplex) packedRow(i int) []float64 { return s.packed[i*s.stride:][:len(s.basic)] }

// start puts every column that is not in the basis at its better bound.
func (s *simplex) start() {
	for v := range s.side {
		s.side[v], s.reduced[v], s.weight[v] = -1, 0, 1
	}
	clear(s.side[s.columns:])
	for at, j := range s.basic {
		s.side[j], s.side[s.columns+s.active[at]] = 0, -1
	}
	s.refresh()
}

// startDeepest fills in the depth's column, and makes it basic in the given row.
func (s *simplex) startDeepest(first int, unit float64) {
	depth := s.boxed
	clear(s.cost)
	s.cost[depth] = 1
	for i, size := range s.size {
		s.row(i)[depth] = -unit / size
		s.packed[i*s.stride] = -unit / size
	}
	s.active, s.basic = append(s.active, first), append(s.basic, depth)
	s.inverse[0], s.value[0] = -s.size[first]/unit, 0
	s.start()
}

// plunged reports whether the depth, which only falls, has outgrown its unit.
func (s *simplex) plunged() bool { return s.boxed < s.columns && s.value[0] < -1e6 }

// refresh computes from the inverse all that the steps otherwise update.
func (s *simplex) refresh() {
	s.computeDual()
	copy(s.reduced, s.cost)
	for _, i := range s.active {
		s.reduced[s.columns+i] = -s.dual[i]
		floats.AddScaled(s.reduced[:s.columns], s.dual[i], s.row(i))
	}
	corner := s.side[:s.columns]
	for j, side := range corner {
		if side*s.reduced[j] < 0 {
			corner[j] = -side
		}
	}
	for i, b := range s.b {
		s.rest[i] = b + floats.Dot(s.row(i), corner)
	}
}

// computeDual finds the multipliers that cancel the cost of the basic columns, and refines them once.
func (s *simplex) computeDual() {
	clear(s.dual)
	left, change := s.work[:len(s.basic)], s.rho[:len(s.active)]
	for range 2 {
		for at, j := range s.basic {
			left[at] = s.cost[j]
		}
		for _, i := range s.active {
			floats.AddScaled(left, s.dual[i], s.packedRow(i))
		}
		s.combineInverse(change, left)
		for at, i := range s.active {
			s.dual[i] -= change[at]
		}
	}
}

// interrupted counts the work of the next few steps, and reports whether the context has ended.
func (s *simplex) interrupted(ctx context.Context) bool {
	work.Of(ctx).Add(work.Amount(1000 + 8*(len(s.active)+4)*(len(s.b)+s.columns)))
	return ctx.Err() != nil
}

// solve runs from a dual feasible basis, and leaves the multipliers or a Farkas ray in dual.
func (s *simplex) solve(ctx context.Context, tolerance float64) Status {
	fresh := true // no step has been taken since the inverse was computed
	for step := range 200 + 50*len(s.b) {
		if step%8 == 0 && s.interrupted(ctx) {
			break
		}
		s.computePoint()
		if s.plunged() {
			break
		}
		var trusted bool
		if out, found := s.mostViolated(tolerance); !found {
			if fresh || s.residual() <= feasible/8 {
				s.computeDual()
				return Optimal
			}
		} else if in, found := s.chooseEntering(out); found {
			trusted = s.exchange(out, in)
		} else if fresh || s.rayError() <= feasible/8 {
			s.computeRay(out)
			return Infeasible
		}
		if fresh = !trusted; fresh {
			if !s.invert() {
				break
			}
			s.refresh()
		}
	}
	return Stopped
}

// computePoint solves the active rows for the basic columns, and evaluates the other rows.
func (s *simplex) computePoint() {
	value, need := s.value[:len(s.basic)], s.work[:len(s.active)]
	for at, i := range s.active {
		need[at] = -s.rest[i]
	}
	s.applyInverse(value, need)
	for i, side := range s.side[s.columns:] {
		if side == 0 {
			s.slack[i] = s.rest[i] + floats.Dot(s.packedRow(i), value)
		}
	}
}

// residual is how far the active rows are from equality.
func (s *simplex) residual() (worst float64) {
	for _, i := range s.active {
		worst = max(worst, math.Abs(s.rest[i]+floats.Dot(s.packedRow(i), s.value[:len(s.basic)])))
	}
	return worst
}

// leaving is a basic variable that lies beyond a bound.
type leaving struct {
	variable int
	at       int     // its place among the basic columns, or -1 for a slack
	sign     float64 // 1 if it must rise, -1 if it must fall
	excess   float64
}

func (s *simplex) mostViolated(tolerance float64) (out leaving, found bool) {
	best := -1.0
	for at, j := range s.basic {
		if e := math.Abs(s.value[at]) - 1; e > tolerance && j < s.boxed && e*e > best*s.weight[j] {
			best, out = e*e/s.weight[j], leaving{j, at, -math.Copysign(1, s.value[at]), e}
		}
	}
	for i, slack := range s.slack {
		if v := s.columns + i; slack < -tolerance && s.side[v] == 0 && slack*slack > best*s.weight[v] {
			best, out = slack*slack/s.weight[v], leaving{v, -1, 1, -slack}
		}
	}
	return out, best >= 0
}

// rayError is how far the leaving variable's row, which should not depend on the other basic
// columns, is from that.
func (s *simplex) rayError() (worst float64) {
	for _, j := range s.basic {
		worst = max(worst, math.Abs(s.alpha[j]))
	}
	return worst
}

// computeRay weighs the rows that keep the leaving variable from its bound.
func (s *simplex) computeRay(out leaving) {
	clear(s.dual)
	for at, i := range s.active {
		s.dual[i] = -out.sign * s.rho[at]
	}
	if out.at < 0 {
		s.dual[out.variable-s.columns] = 1
	}
}

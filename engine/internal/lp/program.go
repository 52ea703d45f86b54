package lp

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/work"
)

// Row is the constraint Slopes·x + Constant >= 0. It must not change once a Program has it.
type Row struct {
	Slopes   []float64
	Constant float64
	// These two are for the caller's own use.
	Label  int
	Origin any
}

// Program is a linear program that gains and loses rows between solves, as in a cutting-plane method. A new row
// leaves the basis dual feasible, so each solve goes on from the last and takes only a few steps.
type Program struct {
	simplex
	c, lo, hi, middle []float64
	unit              float64 // of the objective
	rows              []*Row
}

// Reset makes p the program of maximising c·x between lo and hi, with no rows. All numbers must be finite, and
// must not change while p is in use.
func (p *Program) Reset(c, lo, hi []float64) {
	p.c, p.lo, p.hi, p.middle, p.rows = c, lo, hi, make([]float64, len(c)), p.rows[:0]
	p.allocate(0, len(c), 0, len(c)+1)
	for j := range c {
		p.middle[j], p.radius[j] = lo[j]/2+hi[j]/2, hi[j]/2-lo[j]/2
	}
	p.unit = p.setCost(c)
	p.start()
}

// Set makes p a copy of another program, with its basis.
func (p *Program) Set(from *Program) {
	p.c, p.lo, p.hi, p.middle, p.unit = from.c, from.lo, from.hi, from.middle, from.unit
	p.allocate(len(from.rows), from.columns, 0, from.stride)
	p.rows, p.active, p.basic = append(p.rows[:0], from.rows...), append(p.active, from.active...), append(p.basic, from.basic...)
	for _, pair := range [...][2][]float64{
		{p.a, from.a}, {p.b, from.b}, {p.cost, from.cost}, {p.radius, from.radius}, {p.size, from.size},
		{p.side, from.side}, {p.reduced, from.reduced}, {p.weight, from.weight}, {p.rest, from.rest},
		{p.packed, from.packed}, {p.inverse, from.inverse[:len(from.basic)*from.stride]},
	} {
		copy(pair[0], pair[1])
	}
}

// Add adds those of some rows that the program does not have.
func (p *Program) Add(rows ...*Row) {
	old := len(p.rows)
	for _, r := range rows {
		if !slices.Contains(p.rows[:old], r) {
			p.add(r)
		}
	}
}

func (p *Program) add(r *Row) {
	i := len(p.rows)
	p.rows = append(p.rows, r)
	p.setRows(i + 1)
	row := floats.MulTo(p.row(i), r.Slopes, p.radius)
	centre := r.Constant + floats.Dot(r.Slopes, p.middle)
	p.size[i] = max(floats.Max(row), -floats.Min(row), math.Abs(r.Constant)*(0x1p-49/feasible), smallestSize)
	floats.Scale(1/p.size[i], row)
	p.b[i] = centre / p.size[i]
	p.rest[i] = p.b[i] + floats.Dot(row, p.side[:p.columns])
	for at, j := range p.basic {
		p.packed[i*p.stride+at] = row[j]
	}
	p.side[p.columns+i], p.reduced[p.columns+i], p.weight[p.columns+i] = 0, 0, 1
}

// DropInactive removes the rows that are not in the basis. The optimum stays the same, and steps become cheaper.
func (p *Program) DropInactive() {
	for i := len(p.rows) - 1; i >= 0; i-- {
		if p.side[p.columns+i] != 0 {
			continue
		}
		last := len(p.rows) - 1
		if at := slices.Index(p.active, last); at >= 0 {
			p.active[at] = i
			copy(p.row(i), p.row(last))
			copy(p.packedRow(i), p.packedRow(last))
			for _, list := range [...][]float64{p.b, p.size, p.rest, p.side[p.columns:], p.reduced[p.columns:], p.weight[p.columns:]} {
				list[i] = list[last]
			}
		}
		p.rows[i] = p.rows[last]
		p.rows = p.rows[:last]
	}
	p.setRows(len(p.rows))
}

// Solve maximises the objective over the present rows.
func (p *Program) Solve(ctx context.Context) Status { return p.solve(ctx, 10*feasible) }

// Point is the maximiser, after a solve that was Optimal.
func (p *Program) Point() []float64 { return p.solution(program{lo: p.lo, hi: p.hi}) }

// Multipliers visits the rows that have a positive multiplier y, after a solve that was not Stopped.
func (p *Program) Multipliers(visit func(r *Row, y float64)) {
	for i, v := range p.dual {
		if v > 0 {
			visit(p.rows[i], v*(p.unit/p.size[i]))
		}
	}
}

// Value is the value that Maximize would return with the status of the last solve.
func (p *Program) Value(ctx context.Context, status Status) (value float64) {
	slope := p.alpha
	if clear(slope); status == Optimal {
		copy(slope, p.c)
	}
	p.Multipliers(func(r *Row, y float64) {
		floats.AddScaled(slope, y, r.Slopes)
		value += y * r.Constant
	})
	for j, g := range slope {
		value += max(g*p.lo[j], g*p.hi[j])
	}
	work.Of(ctx).Add(work.Amount(len(p.active) * p.columns))
	return value
}

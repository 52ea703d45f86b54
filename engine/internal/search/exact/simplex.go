package exact

import (
	"context"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/work"
)

// numberWork is about what an operation on short exact numbers costs.
const numberWork = 300

// This is the dual simplex method on integers. Every entry of the tableau is a determinant, so each
// pivot divides exactly and no fraction is ever reduced (Edmonds). Bland's rule keeps it from cycling.
// It maximises a depth t <= 1 by which chosen rows exceed 0, as the least shortfall 1 - t.

// solve decides whether some point of the unit cube meets all rows. The point it returns is rounded.
func (r *relaxation) solve(ctx context.Context, rows []row) (Outcome, []*big.Float) {
	// All rows get room if they can. If they can only just be met, the strict ones alone must have it.
	for _, all := range [...]bool{true, false} {
		t := newTableau(rows, len(r.columns), all)
		outcome := t.optimise(ctx)
		switch shortfall := t.cost[0].Cmp(t.denominator); {
		case outcome == Undecided:
			return Undecided, nil
		case outcome == Feasible && shortfall < 0:
			return Feasible, t.point()
		case outcome == Infeasible, shortfall > 0, !all:
			r.recordSum(t.refutation(rows))
			return Infeasible, nil
		}
	}
	return Undecided, nil
}

// refutation lists the multiples of the rows that contradict each other. Those are the multipliers of the shortfall,
// unless optimise has met a row that cannot reach 0.
func (t *tableau) refutation(rows []row) (sum []record.Multiple) {
	add := func(variable int, multiplier *big.Int) {
		if i := variable - t.columns - 1; i >= 0 && multiplier.Sign() != 0 {
			weight := times(unlimited().SetInt(multiplier), powerOfTwo(t.shifts[i]))
			sum = append(sum, record.Multiple{Premise: rows[i].premise, Weight: weight.Abs(weight)})
		}
	}
	multipliers := t.cost
	if out := t.leaving(); out >= 0 {
		multipliers = t.rows[out]
		add(t.basic[out], t.denominator)
	}
	for place := 1; place < len(multipliers); place++ {
		add(t.nonbasic[place], &multipliers[place])
	}
	return sum
}

// tableau expresses each basic variable, times the denominator, as a constant plus multiples of the
// others, which are all 0. The variables are the columns, the shortfall, and each row's slack.
type tableau struct {
	columns     int
	rows        [][]big.Int // the constant first
	cost        []big.Int
	denominator *big.Int
	basic       []int  // the variable of each row
	nonbasic    []int  // the variable of each place in a row; the first is unused
	mirrored    []bool // for each column, whether its variable stands for 1 minus it
	shifts      []int  // the power of two that each given row was multiplied by
}

func newTableau(rows []row, columns int, allGetRoom bool) *tableau {
	width := columns + 2
	t := &tableau{columns: columns, cost: make([]big.Int, width), denominator: big.NewInt(1), mirrored: make([]bool, columns)}
	t.cost[width-1].SetInt64(1)
	for place := range width {
		t.nonbasic = append(t.nonbasic, place-1)
	}
	for i, r := range rows {
		entries := slices.Repeat([]*big.Float{zero}, width)
		if allGetRoom || r.strict {
			entries[width-1] = powerOfTwo(r.exponent)
		}
		entries[0] = minus(r.constant, entries[width-1])
		for _, term := range r.terms {
			entries[1+term.variable] = term.coefficient
		}
		whole, shift := integers(entries)
		t.rows, t.basic, t.shifts = append(t.rows, whole), append(t.basic, columns+1+i), append(t.shifts, shift)
	}
	return t
}

// integers multiplies numbers by the least power of two that makes them all whole, and returns its exponent too.
func integers(numbers []*big.Float) ([]big.Int, int) {
	var shifts []int
	for _, x := range numbers {
		if x.Sign() != 0 {
			shifts = append(shifts, int(x.MinPrec())-x.MantExp(nil))
		}
	}
	whole, shift := make([]big.Int, len(numbers)), slices.Max(shifts)
	for i, x := range numbers {
		new(big.Float).SetMantExp(x, shift).Int(&whole[i])
	}
	return whole, shift
}

// optimise is Feasible once the shortfall is least.
func (t *tableau) optimise(ctx context.Context) Outcome {
	for {
		out := t.leaving()
		if out < 0 {
			return Feasible
		}
		in := t.entering(t.rows[out])
		if in < 0 {
			return Infeasible
		}
		if !t.pivot(ctx, out, in) {
			return Undecided
		}
	}
}

// leaving is the row of the first variable that is below 0, or -1. A column above 1 is mirrored to be so.
func (t *tableau) leaving() int {
	out := -1
	for i, row := range t.rows {
		violated := row[0].Sign() < 0 || t.basic[i] < t.columns && row[0].Cmp(t.denominator) > 0
		if violated && (out < 0 || t.basic[i] < t.basic[out]) {
			out = i
		}
	}
	if out >= 0 && t.rows[out][0].Sign() > 0 {
		row := t.rows[out]
		for j := range row {
			row[j].Neg(&row[j])
		}
		row[0].Add(&row[0], t.denominator)
		t.mirrored[t.basic[out]] = !t.mirrored[t.basic[out]]
	}
	return out
}

// entering is the place of the variable that raises the row at the least cost, or -1.
func (t *tableau) entering(row []big.Int) int {
	in := -1
	var this, best big.Int
	for j := 1; j < len(row); j++ {
		if row[j].Sign() <= 0 {
			continue
		}
		if in >= 0 {
			order := this.Mul(&t.cost[j], &row[in]).Cmp(best.Mul(&t.cost[in], &row[j]))
			if order > 0 || order == 0 && t.nonbasic[j] > t.nonbasic[in] {
				continue
			}
		}
		in = j
	}
	return in
}

// pivot reports false, and leaves the tableau useless, if ctx ends.
func (t *tableau) pivot(ctx context.Context, out, in int) bool {
	source := t.rows[out]
	pivot := new(big.Int).Set(&source[in])
	var kept, lost, remainder big.Int
	for i, row := range append(slices.Clip(t.rows), t.cost) {
		if ctx.Err() != nil {
			return false
		}
		work.Of(ctx).Add(work.Amount(len(row) * (numberWork + pivot.BitLen())))
		for j := range row {
			if i != out && j != in {
				kept.Sub(kept.Mul(&row[j], pivot), lost.Mul(&row[in], &source[j]))
				row[j].QuoRem(&kept, t.denominator, &remainder)
			}
		}
	}
	for j := range source {
		source[j].Neg(&source[j])
	}
	source[in].Set(t.denominator)
	t.denominator = pivot
	t.basic[out], t.nonbasic[in] = t.nonbasic[in], t.basic[out]
	return true
}

func (t *tableau) point() []*big.Float {
	// This is enough to place a float64 anywhere in a box of float64 bounds.
	const precision = 2200
	point := slices.Repeat([]*big.Float{zero}, t.columns)
	for i, v := range t.basic {
		if v < t.columns {
			point[v] = new(big.Float).SetPrec(precision).Quo(new(big.Float).SetInt(&t.rows[i][0]), new(big.Float).SetInt(t.denominator))
		}
	}
	for v, mirrored := range t.mirrored {
		if mirrored {
			point[v] = minus(one, point[v])
		}
	}
	return point
}

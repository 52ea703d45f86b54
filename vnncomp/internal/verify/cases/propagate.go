package cases

import (
	"math"
	"math/big"
	"slices"

	"deepmip/vnnlib"
)

// mostRenarrowed is the number of terms after which the constraints that hold in every case no longer
// narrow the box of each alternative. Otherwise the time would grow with constraints times alternatives.
const mostRenarrowed = 1 << 19

// propagate narrows the box by the linear constraints on inputs: in Σ a·x + c <= 0, each term is
// at most what the least values of the others leave. It returns false if the box becomes empty.
// The constraints stay in the cases, so stopping after a few rounds loses nothing.
func (b *builder) propagate() bool {
	const rounds = 8
	if len(b.rows) == 0 {
		return true
	}
	rows := b.rows
	if b.renarrowed > mostRenarrowed {
		rows = rows[b.commonRows:]
	}
	rows = slices.Clone(rows)
	for range rounds {
		progress := false
		for _, row := range rows {
			if err := b.ctx.Err(); err != nil {
				return b.fail(err)
			}
			if b.depth > 0 {
				b.renarrowed += len(row.terms)
			}
			changed, possible := b.narrow(row)
			if !possible {
				return false
			}
			progress = progress || changed
		}
		if !progress {
			break
		}
		slices.Reverse(rows) // so that a bound runs along a chain in either direction
	}
	return b.encloseRows()
}

// narrow applies one row. It computes exactly from the outward-rounded box, so that the numbers
// do not grow from round to round.
func (b *builder) narrow(row *form) (changed, possible bool) {
	least := make([]*big.Rat, len(row.terms)) // nil where unbounded
	total, unbounded := new(big.Rat).Set(row.constant), 0
	for i, t := range row.terms {
		v := b.outer(sideOf(t.index, t.coef.Sign() < 0))
		if math.IsInf(v, 0) {
			unbounded++
			continue
		}
		least[i] = new(big.Rat).SetFloat64(v)
		total.Add(total, least[i].Mul(least[i], t.coef))
	}
	magnitude := b.types.magnitude(row.constant, least)
	for i, t := range row.terms {
		limit := new(big.Rat).Neg(total)
		switch {
		case unbounded == 0:
			limit.Add(limit, least[i])
		case unbounded > 1 || least[i] != nil:
			continue
		}
		value := vnnlib.NumberOf(limit.Quo(limit, t.coef))
		moved, possible := b.tighten(bound{sideOf(t.index, t.coef.Sign() > 0), edge{value: value, set: true, slack: b.types.slack(magnitude, t.coef)}})
		if !possible {
			return true, false
		}
		changed = changed || moved
	}
	return changed, true
}

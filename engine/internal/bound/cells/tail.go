package cells

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Ranges go forward through the tail, from the tables to the atoms. What a counterexample requires of each unit goes
// backward, and so does how much the bound depends on it.

// ranges holds those of a unit.
type ranges struct {
	tables   interval // of the sum of its tables
	rest     interval // of the remainder of its sum
	result   interval
	required interval // of the result, and then of the tables
	// How much the goal's bound would gain from lowering the upper end of the result, and from raising the lower end.
	// Once the backward pass has come by, these speak of the unit's sum.
	weights [2]float64
}

// signs lists what the two sides of a range are multiplied with, to make each an upper end.
var signs = [2]float64{1, -1}

// sideOf is the side of a range that gives the upper end of its product with a number.
func sideOf(x float64) int {
	if x < 0 {
		return 1
	}
	return 0
}

func (a interval) within(b interval) interval { return interval{max(a.lo, b.lo), min(a.hi, b.hi)} }

const unitWork = 100

// sumTables sets the range of each unit's tables, given that of each table.
func (w *Worker) sumTables(units []ranges, tables []interval) {
	for i := range w.units {
		sum := zero
		for _, t := range w.units[i].tables {
			sum = sum.plus(t.weight.times(tables[t.of]))
		}
		units[i].tables = sum
		w.tally.Add(work.Amount(30 * len(w.units[i].tables)))
	}
}

// forward computes the other ranges from those of the tables.
func (w *Worker) forward(units []ranges) {
	for i := range w.units {
		u, r := &w.units[i], &units[i]
		r.rest = u.constant
		for _, x := range u.units {
			r.rest = r.rest.plus(x.weight.times(units[x.of].result))
		}
		switch r.result = r.rest.plus(r.tables); u.kind {
		case applied:
			r.result = r.result.through(u.f)
		case multiplied:
			r.result = units[u.units[0].of].result.times(units[u.units[1].of].result)
		}
		w.tally.Add(work.Amount(unitWork + 40*len(u.units)))
	}
}

// atom is the range of an atom, without its offset.
func (w *Worker) atom(units []ranges, a spec.Atom) interval {
	return units[w.outputs[a.Row]].result.signed(a.Sign)
}

// weigh sets the weights of the units for some atoms.
func (w *Worker) weigh(atoms spec.Goal) {
	for i := range w.ranges {
		w.ranges[i].weights = [2]float64{}
	}
	for _, a := range atoms {
		w.ranges[w.outputs[a.Row]].weights[sideOf(a.Sign)] = 1
	}
	for i := len(w.units) - 1; i >= 0; i-- {
		u, r := &w.units[i], &w.ranges[i]
		if r.result.isPoint() || r.weights == [2]float64{} {
			r.weights = [2]float64{}
			continue
		}
		if u.kind == applied {
			r.weights = weighArgument(u.f, r.rest.plus(r.tables), r.result, r.weights)
		}
		for k, x := range u.units {
			factor := x.weight
			if u.kind == multiplied {
				factor = w.ranges[u.units[1-k].of].result
			}
			for side, weight := range r.weights {
				operand := &w.ranges[x.of].weights
				operand[side] += weight * min(max(factor.hi, 0), hugeWeight)
				operand[1-side] += weight * min(max(-factor.lo, 0), hugeWeight)
			}
		}
	}
}

const hugeWeight = 1e30 // stands for an infinite one

// weighArgument turns the weights of a function's result into those of its argument.
func weighArgument(f relax.Func, argument, result interval, weights [2]float64) [2]float64 {
	slope := result.width() / argument.width()
	if !(0 < slope && slope < hugeWeight) {
		slope = 1
	}
	switch {
	case f.Increasing() || f.Stepwise() || f.Kind == relax.ReLU || f.Kind == relax.Decay:
	case f.Kind == relax.Share:
		weights = [2]float64{weights[1], weights[0]}
	default:
		weights = [2]float64{weights[0] + weights[1], weights[0] + weights[1]}
	}
	return [2]float64{slope * weights[0], slope * weights[1]}
}

// require finds what the tables of each unit must add up to, for all of some atoms to be at least 0.
func (w *Worker) require(atoms spec.Goal) {
	for i := range w.ranges {
		w.ranges[i].required = everything
	}
	for _, a := range atoms {
		w.ranges[w.outputs[a.Row]].required = interval{-a.Constant(), inf}.signed(a.Sign)
	}
	for i := len(w.units) - 1; i >= 0; i-- {
		u, r := &w.units[i], &w.ranges[i]
		sum := r.rest.plus(r.tables)
		if r.required.within(r.result) == r.result || u.kind == multiplied || !sum.finite() {
			r.required = everything
			continue
		}
		if u.kind == applied {
			r.required = w.preimage(u.f, sum, r.required)
		}
		// No term can fall short of its upper end by more than the sum's upper end exceeds what is required.
		// The margin lets a certificate confirm this by a forward pass, in spite of its rounding.
		margin := 1e-9 * sum.size()
		fall, rise := point(sum.hi).plus(point(-r.required.lo)).hi+margin, point(r.required.hi).plus(point(-sum.lo)).hi+margin
		leeway := func(term interval) interval {
			return interval{point(term.hi).plus(point(-fall)).lo, point(term.lo).plus(point(rise)).hi}
		}
		for _, x := range u.units {
			operand := &w.ranges[x.of]
			term := x.weight.times(operand.result)
			if allowed := leeway(term).within(term); allowed != term && x.weight.lo*x.weight.hi > 0 {
				operand.required = operand.required.within(allowed.over(x.weight))
			}
		}
		r.required = leeway(r.tables)
		w.tally.Add(work.Amount(unitWork + 100*len(u.units)))
	}
}

// preimage narrows a range of arguments from both ends, by bisection, to where a function may be in another.
func (w *Worker) preimage(f relax.Func, arguments, results interval) interval {
	const halvings = 12
	for _, sign := range signs {
		r := arguments.signed(sign)
		misses := func(upTo float64) bool {
			w.tally.Add(unitWork)
			reached := interval{r.lo, upTo}.signed(sign).through(f).within(results)
			return reached.lo > reached.hi
		}
		if !misses(r.lo) {
			continue
		}
		missed, reached := r.lo, r.hi
		for range halvings {
			if middle := missed/2 + reached/2; misses(middle) {
				missed = middle
			} else {
				reached = middle
			}
		}
		arguments = interval{missed, r.hi}.signed(sign)
	}
	return arguments
}

package witness

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// In an optimisation a case has two kinds of constraint. Some say which points belong to the region, and the judge
// checks those as it does for a counterexample. Each of the others compares an objective with the threshold. A point's
// value is the least of those objectives, and the judge finds how much of that value is certain in spite of rounding.

// Score is a point of the region, with its value.
type Score struct {
	Witness
	Place prepare.Place // of its case
	// Value is what the replay in float64 gives. Sure is a value that the point is sure to reach: in the reals, and
	// also when the networks are run, unless the judge is Real.
	Value, Sure float64
	// Rounding is how far a runtime may stray from Value.
	Rounding float64
}

// score hands a point to Scored, if it belongs to the region of a case.
func (j *Judge) score(c *spec.Case, point []float64) {
	region, objectives := parts(j.Query.Given[c.ID])
	k := j.replay(region, point)
	if !k.met {
		return
	}
	s := j.scoreOf(k, objectives)
	switch {
	case j.Real:
		s.Sure = j.sureInReals(k, objectives, s.Sure)
	case j.RuntimeDecides && j.hasRuntime(k):
		inputs, outputs, err := j.runChained(k.Inputs)
		if err != nil || !j.meets(region, inputs, outputs) {
			return
		}
		s.Inputs, s.Outputs, s.Sure = inputs, outputs, min(s.Sure, least(objectives, j.variables(inputs, outputs)))
	case j.Opaque != "" || k.margin < firmMargin || !j.refeed(k):
		return
	default:
		s.Witness, s.Sure = k.Witness, min(s.Sure-s.Rounding, j.sureInOthers(c, point))
	}
	if k.spread != nil && k.spread.Jumps { // what lies beyond a jump says nothing of the rounding at better points
		s.Value, s.Rounding = s.Sure, 0
	}
	if !math.IsInf(s.Sure, 0) && !math.IsNaN(s.Sure) && (j.Accept == nil || j.Accept(s.Inputs, s.Outputs)) {
		j.Scored(s)
	}
}

// parts returns a case without the constraints that have an objective, and those objectives.
func parts(c prepare.Given) (region prepare.Given, objectives []prepare.Linear) {
	region = c
	region.Constraints, region.Impossible = nil, false
	for _, constraint := range c.Constraints {
		if constraint.Objective == nil {
			region.Constraints = append(region.Constraints, constraint)
		} else {
			objectives = append(objectives, *constraint.Objective)
		}
	}
	return region, objectives
}

// scoreOf scores a candidate that is met. What it takes as sure does not allow for a runtime yet.
func (j *Judge) scoreOf(k *candidate, objectives []prepare.Linear) Score {
	at := func(values []float64) float64 {
		return least(objectives, func(v prepare.Var) float64 { return values[j.Query.Value(v)] })
	}
	s := Score{Witness: k.Witness, Place: k.given.Place, Value: at(k.values)}
	if s.Sure = s.Value; !slices.Equal(k.Inputs, k.inside) {
		s.Sure = min(s.Sure, at(evaluate[float64](j, k.inside)))
	}
	if j.Real || k.spread == nil {
		return s
	}
	plain := k.spread.Scale == 1 && isPlain(k.spread.Graph)
	if !plain {
		k.spread.Correlate(j.Task)
	}
	for _, l := range objectives {
		rounding := j.errorOf(prepare.Constraint{Linear: l}, k.spread.Rounding)
		if plain && rounding > 0 {
			rounding = max(rounding, j.along(l, k.spread))
		}
		s.Rounding = max(s.Rounding, firmMargin*rounding)
	}
	return s
}

// least is the least of some expressions, rounded down.
func least(objectives []prepare.Linear, value func(prepare.Var) float64) float64 {
	result := math.Inf(1)
	for _, l := range objectives {
		total, size := sum(l, value), math.Abs(l.Const)
		for _, t := range l.Terms {
			size += math.Abs(t.Coef * value(t.Var))
		}
		if exact := len(l.Terms) == 1 && math.Abs(l.Terms[0].Coef) == 1 && l.Const == 0 && l.Err == 0; !exact {
			total -= (2*l.Err + float64(len(l.Terms)+1)*0x1p-52) * size
		}
		result = min(result, total)
	}
	return result
}

// sureInOthers is the value that a point is sure to reach in every variant of the models.
func (j *Judge) sureInOthers(c *spec.Case, point []float64) float64 {
	sure := math.Inf(1)
	for _, query := range j.Others {
		other := &Judge{Query: query, Task: j.Task}
		region, objectives := parts(query.Given[c.ID])
		k := other.replay(region, point)
		if k.margin < firmMargin {
			return math.Inf(-1)
		}
		s := other.scoreOf(k, objectives)
		sure = min(sure, s.Sure-s.Rounding)
	}
	return sure
}

// sureInReals lowers a value from a replay until Confirm shows that every objective reaches it, or returns -Inf.
func (j *Judge) sureInReals(k *candidate, objectives []prepare.Linear, value float64) float64 {
	for _, share := range []float64{0x1p-36, 0x1p-26, 0x1p-16} {
		sure, reached := value-share*max(math.Abs(value), 0x1p-4), k.given
		reached.Constraints = nil
		for _, l := range objectives {
			reached.Constraints = append(reached.Constraints, prepare.Constraint{Linear: l.ShortOf(sure, 1)})
		}
		if j.Confirm(reached, k.inside) {
			return sure
		}
	}
	return math.Inf(-1)
}

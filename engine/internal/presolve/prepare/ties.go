package prepare

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// A linear equality of inputs leaves a region without volume, which neither an attack nor a search on boxes can
// work in. So it is solved for one of its inputs, which the graph then computes from the others. Pixels that are
// tied to a few generators thus cost what the generators do. As with a feed, the graph's input of that number
// stays, unread and fixed at 0.

// Tie says that an input is a function of others. Equal inputs are named by the first of them.
type Tie struct {
	Input int
	Linear
	Lower, Upper float64 // its bounds in all regions together
}

const (
	// mostTieLayers bounds the chains of ties, of which each link takes a layer.
	mostTieLayers = 8
	// An input is tied only if the others give it a range of at most so many times its own. Otherwise its bounds
	// do much of the work, as in a simplex, and are better kept as a box.
	mostTieExcess = 2
)

// equality is a pair of opposite constraints, which say that an expression is within slack of 0.
type equality struct {
	Linear
	slack float64
	keys  [2]string
}

// keyOf identifies a closed constraint on several inputs by its terms times a sign. It is empty for any other.
func keyOf(c Constraint, sign float64) string {
	if c.Strict || c.Objective != nil || len(c.Terms) < 2 || slices.ContainsFunc(c.Terms, func(t Term) bool { return t.Var.Kind != Input }) {
		return ""
	}
	var key []byte
	for _, t := range c.Terms {
		key = appendTerm(key, t.Var.Index, sign*t.Coef)
	}
	return string(key)
}

// exactKey identifies a constraint with its constant too.
func exactKey(c Constraint) string {
	key := keyOf(c, 1)
	if key == "" {
		return ""
	}
	return fmt.Sprint(key, c.Const, c.Err)
}

// equalities lists those that hold in every case.
func equalities(regions []Region) (all []equality) {
	if len(regions) == 0 || len(regions[0].Cases) == 0 {
		return nil
	}
	earlier := map[string]Constraint{}
	for _, c := range regions[0].Cases[0] {
		opposite, found := earlier[keyOf(c, -1)]
		if gap := -c.Const - opposite.Const; found && 0 <= gap && gap <= 0x1p-40*math.Abs(c.Const) && max(c.Err, opposite.Err) <= 0x1p-40 {
			all = append(all, equality{Linear{Terms: c.Terms, Const: c.Const, Err: max(c.Err, opposite.Err)}, 2 * gap, [2]string{exactKey(c), exactKey(opposite)}})
		} else if key := keyOf(c, 1); key != "" {
			earlier[key] = c
		}
	}
	for _, r := range regions {
		for k := 0; k < len(r.Cases) && len(all) > 0; k++ {
			has := map[string]bool{}
			for _, c := range r.Cases[k] {
				has[exactKey(c)] = true
			}
			all = slices.DeleteFunc(all, func(e equality) bool { return !has[e.keys[0]] || !has[e.keys[1]] })
		}
	}
	return all
}

// solveEqualities chooses the ties, and adds their layers to the graph, which has only its inputs so far. Each
// round solves the equalities that have an input which no other one left has. So the last round is computed first.
func (j *Joined) solveEqualities(p Problem) {
	left := slices.DeleteFunc(equalities(p.Regions), func(e equality) bool { return !j.maySolve(p, e) })
	if len(left) == 0 {
		return
	}
	hull := spec.Box{Lower: slices.Repeat([]float64{math.Inf(1)}, j.Inputs), Upper: slices.Repeat([]float64{math.Inf(-1)}, j.Inputs)}
	for _, r := range p.Regions {
		box, _, err := j.Box(r.Box)
		if err != nil {
			return
		}
		for i := range box.Lower {
			hull.Lower[i], hull.Upper[i] = min(hull.Lower[i], box.Lower[i]), max(hull.Upper[i], box.Upper[i])
		}
	}
	var rounds [][]Tie
	solved := map[string]bool{}
	for len(rounds) < mostTieLayers {
		uses := map[int]int{}
		for _, i := range slices.Concat(p.Sets.Inputs(), p.Whole) { // these must stay inputs
			if 0 <= i && i < j.Inputs {
				uses[int(j.Values[Input][i])] = 1
			}
		}
		for _, e := range left {
			for _, t := range e.Terms {
				uses[int(j.Value(t.Var))]++
			}
		}
		var ties []Tie
		left = slices.DeleteFunc(left, func(e equality) bool {
			tie, ok := j.solve(e, hull, func(input int) bool { return uses[input] == 1 && j.Elements[input] != graph.Integer })
			if ok {
				ties, solved[e.keys[0]], solved[e.keys[1]] = append(ties, tie), true, true
			}
			return ok
		})
		if ties == nil {
			break
		}
		rounds = append(rounds, ties)
	}
	if j.solved = solved; len(rounds) > 0 {
		j.tied = slices.Clone(j.Values[Input])
	}
	for _, ties := range slices.Backward(rounds) {
		j.addTies(ties, p.Typed)
	}
}

// maySolve reports whether an equality has plain numbers, and distinct inputs that are not fed. A shift between the
// inputs of two networks is left as it is, for the step that bounds their difference.
func (j *Joined) maySolve(p Problem, e equality) bool {
	if j.check(e.Linear) != nil {
		return false
	}
	limit := 0x1p100
	if p.Typed { // no coefficient may underflow or overflow
		limit = 0x1p14
	}
	seen := map[graph.Value]bool{}
	for _, t := range e.Terms {
		_, fed := j.Fed[int(t.Var.Index)]
		if size := math.Abs(t.Coef); fed || seen[j.Value(t.Var)] || size < 1/limit || size > limit {
			return false
		}
		seen[j.Value(t.Var)] = true
	}
	first, second := modelOf(p.Models, e.Terms[0].Var), modelOf(p.Models, e.Terms[1].Var)
	isShift := len(e.Terms) == 2 && e.Terms[0].Coef == -e.Terms[1].Coef
	return !isShift || first == second || len(p.Models[first].Outputs()) == 0 || len(p.Models[second].Outputs()) == 0
}

func modelOf(models []*graph.Model, input Var) int {
	i := int(input.Index)
	return slices.IndexFunc(models, func(m *graph.Model) bool { i -= m.Graph().Inputs; return i < 0 })
}

// solve solves an equality for the eligible input whose own bounds add the least to what the others imply.
func (j *Joined) solve(e equality, box spec.Box, eligible func(input int) bool) (tie Tie, ok bool) {
	widths, total := make([]float64, len(e.Terms)), 0.0
	for k, t := range e.Terms {
		v := j.Value(t.Var)
		widths[k] = min(math.Abs(t.Coef)*(box.Upper[v]-box.Lower[v]), 0x1p900)
		total += widths[k]
	}
	pivot := -1
	for k, t := range e.Terms {
		if eligible(int(j.Value(t.Var))) && total <= (mostTieExcess+1)*widths[k] && (pivot < 0 || widths[k] >= widths[pivot]) {
			pivot = k
		}
	}
	if pivot < 0 {
		return tie, false
	}
	divisor, v := -e.Terms[pivot].Coef, j.Value(e.Terms[pivot].Var)
	tie = Tie{Input: int(v), Lower: box.Lower[v], Upper: box.Upper[v]}
	exact := e.Err == 0 && e.slack == 0
	divide := func(x float64) float64 {
		quotient := x / divisor
		exact = exact && math.FMA(quotient, divisor, -x) == 0
		return quotient
	}
	for k, t := range e.Terms {
		if k != pivot {
			tie.Terms = append(tie.Terms, Term{divide(t.Coef), Var{Input, int32(j.Value(t.Var))}})
		}
	}
	if tie.Const = divide(e.Const); !exact {
		tie.Err = 3*e.Err + 0x1p-51 + e.slack/cmp.Or(math.Abs(e.Const), 1)
	}
	return tie, e.Const == 0 || 0x1p-900 < math.Abs(tie.Const) && math.Abs(tie.Const) < 0x1p900
}

// addTies adds the layer that computes some ties. A runtime gets each result rounded to the input's type, and a
// typed problem rounds the equality too.
func (j *Joined) addTies(ties []Tie, typed bool) {
	layer, rounding := &graph.Affine{}, graph.Rounding{Format: j.coarsest(), Extra: 1}
	for row, tie := range ties {
		layer.Bias, layer.BiasErr = append(layer.Bias, tie.Const), append(layer.BiasErr, 2*tie.Err*math.Abs(tie.Const))
		layer.WeightErr = max(layer.WeightErr, tie.Err)
		for _, t := range tie.Terms {
			layer.Entries = append(layer.Entries, graph.Entry{Row: int32(row), Col: j.Value(t.Var), W: t.Coef})
		}
		if roundings := len(tie.Terms) + 2*queryRoundings; typed {
			rounding.Extra = max(rounding.Extra, roundings)
			layer.BiasErr[row] += 0x1p14 * float64(roundings) * rounding.Format.Spacing(0)
		}
	}
	j.SetRounding(len(j.Layers), rounding)
	for row, v := range j.Add(layer) {
		j.tied[ties[row].Input] = v
	}
	j.Ties = append(j.Ties, ties...)
}

// untied returns a region without the equalities that have been solved. The bounds of a tied input become
// constraints, unless those of the others imply them to within rounding. A constraint that is left out can only
// add points.
func (j *Joined) untied(r Region) Region {
	if len(j.Ties) == 0 {
		return r
	}
	box, inhabited, _ := j.Box(r.Box) // solveEqualities has seen that there is no error
	if !inhabited {
		return r
	}
	var limits []Constraint
	for _, tie := range j.Ties {
		for _, side := range [...]struct{ sign, end float64 }{{-1, box.Lower[tie.Input]}, {1, box.Upper[tie.Input]}} {
			peak, size := side.sign*tie.Const, math.Abs(tie.Const)
			for _, t := range tie.Terms {
				term := max(side.sign*t.Coef*box.Lower[t.Var.Index], side.sign*t.Coef*box.Upper[t.Var.Index])
				peak, size = peak+term, size+math.Abs(term)
			}
			if finite(side.end) && !(peak-side.sign*side.end <= 0x1p-40*size && finite(size)) {
				terms := []Term{{side.sign, Var{Input, int32(tie.Input)}}}
				limits = append(limits, Constraint{Linear: Linear{Terms: terms, Const: -side.sign * side.end}})
			}
		}
	}
	untied := Region{Box: spec.Box{Lower: slices.Clone(r.Lower), Upper: slices.Clone(r.Upper)}}
	for i, first := range j.Values[Input] {
		if j.tied[first] != first {
			untied.Lower[i], untied.Upper[i] = 0, 0
		}
	}
	for _, c := range r.Cases {
		kept := slices.DeleteFunc(slices.Clone(c), func(c Constraint) bool { return j.solved[exactKey(c)] })
		untied.Cases = append(untied.Cases, append(kept, limits...))
	}
	return untied
}

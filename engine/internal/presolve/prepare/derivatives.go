package prepare

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/derivative"
)

// separateInputs returns the values that a network is to read for its inputs, which are numbered from first. A partial
// derivative moves one input and no other, even one that the problem makes equal to it or feeds from it. So in a
// problem with derivatives each input gets a value of its own.
func (j *Joined) separateInputs(first int, sources []graph.Value) []graph.Value {
	if !j.Differentiates || len(sources) == 0 {
		return sources
	}
	if j.separate == nil {
		j.separate = map[int]graph.Value{}
	}
	copies := j.Add(graph.Sum([]float64{1}, sources))
	for k, v := range copies {
		j.separate[first+k] = v
	}
	return copies
}

// differentiate adds the layers for a group of derivatives. Those of the same term share one reverse pass.
func (j *Joined) differentiate(all []Derivation, group []int) error {
	terms, rowOf := &graph.Affine{}, map[string]int32{}
	partials := make([]derivative.Partial, len(group))
	for k, i := range group {
		args := all[i].Args
		if len(args) != 2 || !isInput(args[1]) {
			return fmt.Errorf("derived variable %d: %w", i, errNoInput)
		}
		term, key := args[0], fmt.Sprint(args[0])
		if _, known := rowOf[key]; !known {
			rowOf[key] = int32(terms.Len())
			terms.Bias, terms.WeightErr = append(terms.Bias, 0), max(terms.WeightErr, term.Err)
			for _, t := range term.Terms {
				terms.Entries = append(terms.Entries, graph.Entry{Row: rowOf[key], Col: j.Value(t.Var), W: t.Coef})
			}
		}
		partials[k] = derivative.Partial{Of: graph.Value(j.Len()) + graph.Value(rowOf[key]), By: j.Value(args[1].Terms[0].Var)}
	}
	j.Add(terms)
	values, err := derivative.Add(j.Graph, partials, slices.Collect(maps.Values(j.separate)))
	if err != nil {
		return fmt.Errorf("cannot differentiate: %w", err)
	}
	for k, i := range group {
		j.Values[Derived][i] = values[k]
	}
	return nil
}

var errNoInput = errors.New("a derivative needs a term and then one input")

func isInput(l Linear) bool {
	return len(l.Terms) == 1 && l.Terms[0].Coef == 1 && l.Terms[0].Var.Kind == Input && l.Const == 0 && l.Err == 0
}

// signTest returns the test of whether one of some constraints asks a derivative for a sign that it cannot have in a box.
func (q *Query) signTest(box spec.Box) func([]Constraint) bool {
	if !q.Differentiates {
		return func([]Constraint) bool { return false }
	}
	signs := sync.OnceValue(func() []derivative.Sign { return derivative.Signs(q.Graph, box.Lower, box.Upper) })
	return func(constraints []Constraint) bool {
		return slices.ContainsFunc(constraints, func(c Constraint) bool {
			return (c.Const > 0 || c.Const == 0 && c.Strict) && q.check(c.Linear) == nil && q.sign(c.Linear, signs)&derivative.Negative == 0
		})
	}
}

// sign finds the sign of a sum of derivatives, of inputs, and of their products. No rounding of such a sum changes it.
func (q *Query) sign(l Linear, signs func() []derivative.Sign) derivative.Sign {
	sum := derivative.SignOf(l.Const, l.Const)
	for _, t := range l.Terms {
		_, fed := q.Fed[int(t.Var.Index)]
		term := derivative.Positive
		switch v := t.Var; {
		case l.Err >= 1:
			return derivative.Either
		case v.Kind == Input && !fed && len(q.Ties) == 0, v.Kind == Derived && q.Derived[v.Index].Op == Derivative:
			term = signs()[q.Value(v)]
		case v.Kind == Derived && q.Derived[v.Index].Op == Product:
			for _, factor := range q.Derived[v.Index].Args {
				term = term.Product(q.sign(factor, signs))
			}
		default:
			return derivative.Either
		}
		sum |= term.Times(t.Coef)
	}
	return sum
}

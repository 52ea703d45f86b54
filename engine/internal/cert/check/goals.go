package check

import (
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
)

// atom is one of the graph's outputs, by its place among them, plus an offset. It is at least 0 where its case is met.
type atom struct {
	output int
	offset float64
	// ofInputs says that it reads no output, so that it means something even where a network is undefined.
	ofInputs bool
	strict   bool // whether it must be above 0
}

// How an atom follows from its constraint.
const (
	AsGiven       = iota
	MovedBound    // a bound on a function's result has moved to its argument
	MovedOrdering // a comparison of two results has moved to their arguments
	origins
)

// statement is a claim, with the rules that derive atoms from its constraints.
type statement struct{ *claim.Claim }

// goals reads which constraints of some cases a part uses. It returns them as the first outputs of the
// mode's graph. The watched values are its other outputs, and are given their numbers in that graph.
func (s statement) goals(r *reader, mode Mode, ids []int, watched []*graph.Value) (*graph.Graph, [][]atom) {
	g, last, outputs := s.Graph.Rewritten(), &graph.Affine{}, map[string]int{}
	if mode == Typed {
		g = s.TypedGraph()
	}
	goals := make([][]atom, len(s.Cases))
	for _, id := range ids {
		c := s.Cases[id]
		for range r.count(len(c.Constraints)) {
			l := c.Constraints[r.index(len(c.Constraints))]
			if mode == Typed {
				l = s.InTypes(l)
			}
			terms, offset := s.atom(r, mode, l)
			key := fmt.Sprint(terms)
			if _, seen := outputs[key]; !seen {
				outputs[key] = last.Len()
				for _, t := range terms {
					last.Entries = append(last.Entries, graph.Entry{Row: int32(last.Len()), Col: t.Col, W: t.W})
				}
				last.Bias = append(last.Bias, 0)
			}
			last.WeightErr = max(last.WeightErr, l.Err)
			goals[id] = append(goals[id], atom{outputs[key], offset, s.OfInputs(l), false})
		}
	}
	g.Outputs = g.Add(last)
	for _, v := range watched {
		g.Outputs = append(g.Outputs, *v)
	}
	if mode == Real {
		return g, goals
	}
	enclosing, err := machine.Graph(g, s.Slips(mode == Typed))
	if err != nil {
		r.fail("a machine proof needs %v", err)
	}
	for i, v := range watched {
		*v = enclosing.Outputs[last.Len()+i]
	}
	return enclosing, goals
}

// atom returns terms and an offset whose sum is at least 0 wherever l is at most 0.
func (s statement) atom(r *reader, mode Mode, l claim.Linear) (terms []graph.Entry, offset float64) {
	for _, t := range l.Terms {
		terms = append(terms, graph.Entry{Col: s.Values[t.Var], W: -t.Coef})
	}
	offset = -l.Const
	if l.Err > 0 {
		offset += (2*l.Err + 0x1p-51) * math.Abs(offset)
	}
	origin, movable := r.index(origins), mode == Real && l.Err == 0
	switch {
	case origin == AsGiven:
	case origin == MovedBound && movable && len(terms) == 1 && math.Abs(terms[0].W) == 1:
		argument, moved := graph.Value(r.index(s.Graph.Len())), r.real()
		failing := span{-inf, -moved}
		if terms[0].W < 0 {
			failing = span{moved, inf}
		}
		if y := s.image(r, terms[0].Col, argument, failing); !(max(terms[0].W*y.lo, terms[0].W*y.hi)+offset < 0) {
			r.fail("the moved bound on value %d does not follow from its constraint", argument)
		}
		terms[0].Col, offset = argument, moved
	case origin == MovedOrdering && movable && len(terms) == 2 && terms[0].W == -terms[1].W && offset == 0:
		argument := graph.Value(r.index(s.Graph.Len()))
		for moves := 0; terms[0].Col != argument && moves < len(s.Graph.Layers); moves++ {
			terms[0].Col, terms[1].Col = s.orderedAs(r, terms[0].Col, terms[1].Col)
		}
	default:
		r.fail("this constraint cannot move")
	}
	return terms, offset
}

// applied returns the function whose result is v, and its argument.
func applied(r *reader, g *graph.Graph, v graph.Value) (*graph.Apply, graph.Value) {
	if k := g.LayerOf(v); k >= 0 {
		if l, ok := g.Layers[k].(*graph.Apply); ok {
			return l, l.In[v-g.Start(k)]
		}
	}
	r.fail("value %d is not the result of a function", v)
	return nil, 0
}

// image encloses v, which a chain of functions makes of a value in some range.
func (s statement) image(r *reader, v, of graph.Value, x span) span {
	if v == of {
		return x
	}
	l, argument := applied(r, s.Graph, v)
	x = s.image(r, argument, of, x)
	x.lo, x.hi = l.F.Range(x.lo, x.hi)
	return x
}

// orderedAs returns the arguments of two results of one softmax, or of one strictly increasing function.
func (s statement) orderedAs(r *reader, a, b graph.Value) (graph.Value, graph.Value) {
	for _, ranking := range slices.Backward(s.Graph.Rankings) {
		if i, j := slices.Index(ranking.Out, a), slices.Index(ranking.Out, b); i >= 0 && j >= 0 {
			return ranking.In[i], ranking.In[j]
		}
	}
	f, x := applied(r, s.Graph, a)
	h, y := applied(r, s.Graph, b)
	if f.F != h.F || !f.F.Increasing() {
		r.fail("values %d and %d do not keep the order of their arguments", a, b)
	}
	return x, y
}

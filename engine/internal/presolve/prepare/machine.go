package prepare

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
)

// queryRoundings is how often a term of a typed problem may be rounded, besides in the sum that holds it.
const queryRoundings = 8

// Literal returns the query with its comparisons where the problem has them, as rounding does not keep
// the order of a function's arguments. If the problem is typed, its own numbers and arithmetic round too.
// The cases have the same IDs.
func (q *Query) Literal() *Query { return q.rewritten(true) }

// AsRun is Literal, except that a comparison still moves to before a softmax or a rising function. A
// threshold then allows for the error of that function, and an order of two results is listed in Orders.
func (q *Query) AsRun() *Query { return q.rewritten(false) }

func (q *Query) rewritten(literal bool) *Query {
	if !q.Peeled && !q.Typed {
		return q
	}
	joined := *q.Joined
	joined.Graph = q.Rewritten()
	w := &writer{Query: &Query{Joined: &joined, InputName: q.InputName}, rows: map[string]int32{}, ranked: ranks(q.Graph), literal: literal}
	if !literal {
		w.run = &runWriter{}
	}
	w.Sets, w.GivenBalls = q.Sets, q.GivenBalls
	if q.Typed {
		format := q.coarsest()
		w.format, w.typedBoxes = format, true
		for layer := q.NetworkLayers; layer < len(q.Layers); layer++ {
			joined.SetRounding(layer, graph.Rounding{Format: format, Extra: queryRoundings})
		}
	}
	given := slices.Clone(q.Given) // the query may have only some of its regions left
	for _, r := range q.Regions {
		region, before := Region{Box: r.Box}, len(w.Regions)
		for _, c := range r.Cases {
			region.Cases = append(region.Cases, q.Given[c.ID].Constraints)
		}
		if err := w.region(region); err != nil {
			panic(err) // New has accepted the same region
		}
		w.closeOrders(region)
		for i, c := range spec.Cases(w.Regions[before:]) {
			id := r.Cases[i].ID
			given[id], c.ID = w.Given[c.ID], id
		}
	}
	w.Given = given
	if w.computes { // a sum may overflow
		joined.SetRounding(len(joined.Layers), graph.Rounding{Format: q.coarsest()})
	}
	joined.Outputs = joined.Add(&w.layer)
	return w.Query
}

// comparesTwo reports whether an expression compares two variables, or one with 0, which needs no arithmetic.
func comparesTwo(l Linear) bool {
	opposite := len(l.Terms) == 2 && l.Terms[0].Coef == -l.Terms[1].Coef
	return l.Const == 0 && (len(l.Terms) == 1 || opposite) && math.Abs(l.Terms[0].Coef) == 1
}

func (j *Joined) coarsest() graph.Format {
	format := graph.Double
	for _, e := range j.Elements {
		if e.Format().Unit() > format.Unit() {
			format = e.Format()
		}
	}
	return format
}

// Machine returns a graph with the outputs of a query that has no moved comparison, which encloses every run of it.
// The error is that of machine.Graph.
func (q *Query) Machine() (*graph.Graph, error) { return machine.Graph(q.Graph, q.inputErrors()) }

// Rounds reports whether a run of the query may differ from its real meaning.
func (q *Query) Rounds() bool {
	return len(q.Roundings) > 0 || q.Unstated != "" || q.inputErrors() != nil
}

// inputErrors is how far outside its range each input may have to move to be a number of its type. It is
// nil if every range holds such a number, and no end of a range is itself rounded outward.
func (q *Query) inputErrors() (inputErrors []float64) {
	note := func(input int, lo, hi float64) {
		format := q.Elements[input].Format()
		nearest := format.Round(lo/2 + hi/2)
		widens := q.typedBoxes && (format.Round(lo) < lo || format.Round(hi) > hi)
		if lo <= nearest && nearest <= hi && !widens {
			return
		}
		if inputErrors == nil {
			inputErrors = make([]float64, q.Inputs)
		}
		first := q.Values[Input][input]
		inputErrors[first] = max(inputErrors[first], format.Spacing(max(math.Abs(lo), math.Abs(hi))))
	}
	for _, r := range q.Regions {
		for i, first := range q.Values[Input] {
			note(i, r.Lower[first], r.Upper[first])
		}
	}
	for _, c := range q.Sets.Choices {
		for _, option := range c.Options {
			for k, i := range c.Inputs {
				note(i, option.Lower[k], option.Upper[k])
			}
		}
	}
	return inputErrors
}

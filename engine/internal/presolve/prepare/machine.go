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

// Literal returns the task with its comparisons where the problem has them, as rounding does not keep
// the order of a function's arguments. If the problem is typed, its own numbers and arithmetic round too.
// The cases have the same IDs.
func (t *Query) Literal() *Query { return t.rewritten(true) }

// AsRun is Literal, except that a comparison still moves to before a softmax or a rising function. A
// threshold then allows for the error of that function, and an order of two results is listed in Orders.
func (t *Query) AsRun() *Query { return t.rewritten(false) }

func (t *Query) rewritten(literal bool) *Query {
	if !t.Peeled && !t.Typed {
		return t
	}
	joined := *t.Joined
	joined.Graph = t.Rewritten()
	w := &writer{Query: &Query{Joined: &joined, InputName: t.InputName}, rows: map[string]int32{}, ranked: ranks(t.Graph), literal: literal}
	if !literal {
		w.run = &runWriter{}
	}
	w.Sets, w.GivenBalls = t.Sets, t.GivenBalls
	if t.Typed {
		format := t.coarsest()
		w.format, w.typedBoxes = format, true
		for layer := t.NetworkLayers; layer < len(t.Layers); layer++ {
			joined.SetRounding(layer, graph.Rounding{Format: format, Extra: queryRoundings})
		}
	}
	given := slices.Clone(t.Given) // the task may have only some of its regions left
	for _, r := range t.Regions {
		region, before := Region{Box: r.Box}, len(w.Regions)
		for _, c := range r.Cases {
			region.Cases = append(region.Cases, t.Given[c.ID].Constraints)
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
		joined.SetRounding(len(joined.Layers), graph.Rounding{Format: t.coarsest()})
	}
	joined.Outputs = joined.Add(&w.layer)
	return w.Query
}

// comparesTwo reports whether an expression compares two variables, or one with 0, which needs no arithmetic.
func comparesTwo(l Linear) bool {
	opposite := len(l.Terms) == 2 && l.Terms[0].Coef == -l.Terms[1].Coef
	return l.Const == 0 && (len(l.Terms) == 1 || opposite) && math.Abs(l.Terms[0].Coef) == 1
}

func (t *Query) coarsest() graph.Format {
	format := graph.Double
	for _, e := range t.Elements {
		if e.Format().Unit() > format.Unit() {
			format = e.Format()
		}
	}
	return format
}

// Machine returns a graph with the outputs of a task that has no moved comparison, which encloses every run of it.
// The error is that of machine.Graph.
func (t *Query) Machine() (*graph.Graph, error) { return machine.Graph(t.Graph, t.slips()) }

// Rounds reports whether a run of the task may differ from its real meaning.
func (t *Query) Rounds() bool { return len(t.Roundings) > 0 || t.Unstated != "" || t.slips() != nil }

// slips is how far outside its range each input may have to move to be a number of its type. It is
// nil if every range holds such a number, and no end of a range is itself rounded outward.
func (t *Query) slips() (slips []float64) {
	note := func(input int, lo, hi float64) {
		format := t.Elements[input].Format()
		nearest := format.Round(lo/2 + hi/2)
		widens := t.typedBoxes && (format.Round(lo) < lo || format.Round(hi) > hi)
		if lo <= nearest && nearest <= hi && !widens {
			return
		}
		if slips == nil {
			slips = make([]float64, t.Inputs)
		}
		first := t.Values[Input][input]
		slips[first] = max(slips[first], format.Spacing(max(math.Abs(lo), math.Abs(hi))))
	}
	for _, r := range t.Regions {
		for i, first := range t.Values[Input] {
			note(i, r.Lower[first], r.Upper[first])
		}
	}
	for _, c := range t.Sets.Choices {
		for _, option := range c.Options {
			for k, i := range c.Inputs {
				note(i, option.Lower[k], option.Upper[k])
			}
		}
	}
	return slips
}

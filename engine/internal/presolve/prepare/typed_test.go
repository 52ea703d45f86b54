package prepare

import (
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// reachingEach asks whether a softmax reaches each level, in a region of its own.
func reachingEach(t *testing.T, typed bool, levels ...float64) *Query {
	t.Helper()
	net, g := elementwise(relax.Share)
	g.Rankings = []graph.Ranking{{In: graph.Span(0, 2), Out: g.Outputs}}
	p := Problem{Models: []*graph.Model{net}, Typed: typed}
	for _, level := range levels {
		reaches := Constraint{Linear: Linear{Terms: []Term{{-1, Var{Output, 0}}}, Const: level}}
		p.Regions = append(p.Regions, Region{Box: spec.Box{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}, Cases: [][]Constraint{{reaches}}})
	}
	query, err := New(p)
	if err != nil {
		t.Fatal(err)
	}
	return query
}

func TestAThresholdThatRoundsToOneIsPossible(t *testing.T) {
	for _, typed := range []bool{false, true} {
		query := reachingEach(t, typed, 1.00000001, 1.001)
		for name, query := range map[string]*Query{"real": query, "literal": query.Literal(), "as run": query.AsRun()} {
			if near, far := query.Given[0].Impossible, query.Given[1].Impossible; near == typed || !far {
				t.Errorf("%s, typed %t: impossible is %t near 1, and %t far from it", name, typed, near, far)
			}
		}
	}
}

func TestCasesKeepTheirNumbersInAPartOfATask(t *testing.T) {
	part := *reachingEach(t, true, 0.25, 0.5, 0.75)
	part.Regions = part.Regions[2:]
	for _, query := range []*Query{part.Literal(), part.AsRun()} {
		cases := spec.Cases(query.Regions)
		if len(cases) != 1 || cases[0].ID != 2 || query.Given[2].Constraints[0].Const != 0.75 {
			t.Errorf("got the cases %+v of %+v", cases, query.Given)
		}
	}
}

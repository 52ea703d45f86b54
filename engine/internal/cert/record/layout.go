package record

import (
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/presolve/prepare"
)

// Subject is a graph that cases are refuted on.
type Subject struct {
	Mode  claim.Mode
	Query *prepare.Query // whose goals these are
	Graph *graph.Graph   // the query's or its machine graph, simplified
	// Allowance, unless nil, is a part of the error of each output that a certificate does not cover.
	Allowance []float64
	// Rewritten says that more has been done to the graph than to fold constants and merge affine layers.
	Rewritten bool
	// Part, unless nil, says that the solver works on only a part of the graph. It gives the number here of each value
	// of that part, or -1 for one that the graph lacks.
	Part []graph.Value
	// Merged says that layers of that part have been merged, so that its intervals may be tighter than the graph's.
	Merged bool
}

// Layout says which value of a subject each row of a plan stands for.
type Layout struct {
	book *Book
	of   Subject
	// result is the value that a row computes, and subject the one whose range it holds: for an
	// activation that is its argument.
	result, subject []graph.Value
	factors         []bool // marks the rows that products read, other than inputs
	// fragile says that the checker may not be able to follow: see Proof.
	fragile bool
}

// Plan is what a Layout needs of a plan.
type Plan struct {
	Graph  *graph.Graph // simplified, with the subject's numbers
	RowOf  []int32      // of each value, or -1
	Rows   int
	Single bool // whether it is in float32
	// Factors visits each product's row, with the rows that it reads.
	Factors func(visit func(row, a, b int32))
}

// NewLayout starts the record of a plan.
func (b *Book) NewLayout(s Subject, p Plan) *Layout {
	l := &Layout{book: b, of: s, result: make([]graph.Value, p.Rows), fragile: !p.Single || s.Merged}
	if s.Part != nil {
		s.Graph = p.Graph
		defer l.renumber()
	}
	rowOf := p.RowOf[:s.Graph.Len()]
	for v, row := range rowOf { // an activation comes after the argument that shares its row
		if row >= 0 {
			l.result[row] = graph.Value(v)
		}
	}
	l.subject = slices.Clone(l.result)
	for k, layer := range s.Graph.Layers {
		if apply, ok := layer.(*graph.Apply); ok {
			l.fragile = l.fragile || apply.F.Stepwise()
			for i, row := range rowOf[s.Graph.Start(k):s.Graph.Start(k+1)] {
				if row >= 0 {
					l.subject[row] = apply.In[i]
					shared := l.result[row] != s.Graph.Start(k)+graph.Value(i) // by two activations
					l.fragile = l.fragile || shared
				}
			}
		}
	}
	l.factors = make([]bool, p.Rows)
	rowOfFactor := map[graph.Value]int32{}
	note := func(row int32, v graph.Value) {
		other, seen := rowOfFactor[v] // the solver may narrow only one of two copies
		l.subject[row], l.factors[row], rowOfFactor[v] = v, int(v) >= s.Graph.Inputs, row
		l.fragile = l.fragile || seen && other != row
	}
	p.Factors(func(row, a, b int32) {
		k := p.Graph.LayerOf(l.result[row])
		product, i := p.Graph.Layers[k].(*graph.Product), l.result[row]-p.Graph.Start(k)
		note(a, product.A[i])
		note(b, product.B[i])
	})
	return l
}

// renumber turns the values of a part into those of the whole graph.
func (l *Layout) renumber() {
	for row := range l.result {
		l.result[row], l.subject[row] = l.of.Part[l.result[row]], l.of.Part[l.subject[row]]
	}
}

// Spend counts bytes that are kept for the certificate. It reports whether recording is still of use.
func (l *Layout) Spend(bytes int) bool {
	if l.book.kept.Add(int64(bytes)) > MaxProof {
		l.book.Abandon("the proof grew beyond the format's limit of 1 GiB")
	}
	return !l.book.abandoned.Load()
}

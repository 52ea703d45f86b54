package record

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// Proof is a certificate that has not been packed yet, with what may be wrong with it.
type Proof struct {
	File
	Statement *match.Statement
	// Lacking, unless empty, says why some case has no proof. That is no fault if the checker's intervals refute the case.
	Lacking string
	// Rewritten says that only matching tells whether the statement is that of the model and the query.
	Rewritten bool
	// Fragile marks the cases in which the solver may have been more exact than the checker is, so that only checking
	// tells whether their proofs hold.
	Fragile map[int]bool

	reaches []claim.Ranges // of each part
}

// Finish writes the proof of a query's cases. The error says in plain words why there is none.
func (b *Book) Finish(query *prepare.Query) (p Proof, err error) {
	if b.failure != "" {
		return p, errors.New(b.failure)
	}
	if len(b.closed) < len(query.Given) {
		p.Lacking = cmp.Or(b.lacking, "a case was refuted by an inference that has no rule")
	}
	p.Statement, p.Rewritten = regionsOf(query), query.Peeled || query.Several || len(query.Ties) > 0
	p.Fragile = map[int]bool{}
	slices.SortFunc(b.entries, func(x, y entry) int { return cmp.Compare(x.Cases[0], y.Cases[0]) })
	parts := groupBy(b.entries, func(e entry) *graph.Graph { return e.ranges.of.Graph })
	for _, e := range b.entries {
		if e.ranges.flaw != "" {
			return p, errors.New(e.ranges.flaw)
		}
		p.Rewritten = p.Rewritten || e.ranges.of.Rewritten
		for _, id := range e.Cases {
			if e.ranges.isFragile() {
				p.Fragile[id] = true
			}
		}
	}
	for _, entries := range parts {
		p.Statement.Parts = append(p.Statement.Parts, entries[0].ranges.of.part(casesOf(entries)))
		p.reaches = append(p.reaches, reachesOf(entries))
	}
	p.Body, p.Weights = WriteStatement(p.Statement, query.Inputs)
	for _, entries := range parts {
		w := &Writer{Layout: entries[0].ranges.Layout, Bytes: p.Body}
		w.Block(func() { w.entries(entries) })
		p.Body = w.Bytes
	}
	if max(len(p.Body), len(p.Weights)) > MaxProof {
		b.Abandon("the proof grew beyond the format's limit of 1 GiB")
	}
	if b.failure != "" {
		return p, errors.New(b.failure)
	}
	return p, nil
}

// regionsOf starts the statement of a query, whose cases keep their IDs.
func regionsOf(query *prepare.Query) *match.Statement {
	s := &match.Statement{}
	for id, c := range query.Given {
		if id == 0 || !c.Equal(query.Given[id-1].Box) {
			s.Regions = append(s.Regions, claim.Box(c.Box))
		}
		s.RegionOf = append(s.RegionOf, len(s.Regions)-1)
	}
	return s
}

// part states some cases of a subject.
func (s Subject) part(ids []int) match.Part {
	p := match.Part{Mode: s.Mode, Graph: s.withoutAllowance(), Cases: ids, Atoms: make([][]match.Atom, len(ids))}
	for _, c := range spec.Cases(s.Query.Regions) {
		place, found := slices.BinarySearch(ids, c.ID)
		if !found || p.Atoms[place] != nil {
			continue
		}
		for i, a := range c.Goal {
			p.Atoms[place] = append(p.Atoms[place], match.Atom{Output: int(a.Row), Offset: a.Offset, Strict: s.Query.Given[c.ID].Strict[i]})
		}
	}
	return p
}

// withoutAllowance returns the graph with smaller errors, on which the same steps give bounds that are no worse. A layer that the
// outputs do not depend on is left blank, so that the values keep their numbers.
func (s Subject) withoutAllowance() *graph.Graph {
	g := s.Graph.Rewritten()
	_, live := g.Uses()
	for k, layer := range g.Layers {
		if !live[k] {
			g.Layers[k] = &graph.Affine{Bias: make([]float64, layer.Len())}
		}
	}
	for i, allowance := range s.Allowance {
		k := g.LayerOf(g.Outputs[i])
		a, row := g.Layers[k].(*graph.Affine), g.Outputs[i]-g.Start(k)
		if a == s.Graph.Layers[k] {
			a = a.Widened(make([]float64, a.Len()))
			g.Layers[k] = a
		}
		a.BiasErr[row] = max(a.BiasErr[row]-min(allowance, math.MaxFloat64), 0)
	}
	return g
}

package match

import (
	"math"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// candidate is an atom that follows from a constraint, or else, if it has an argument, one that a bound may move to.
type candidate struct {
	claim.Atom
	argument graph.Value // or -1
	row      int         // of the sums
}

func (m *matcher) candidates(id int, mode claim.Mode, sums *claim.Sums) (all []candidate) {
	constraints := m.claim.Cases[id].Constraints
	if len(constraints) == 0 {
		constraints = []claim.Linear{{Const: -1}}
	}
	for _, l := range constraints {
		a := m.claim.Atom(l, mode)
		for _, z := range m.claim.Arguments(a) {
			moved, _ := m.claim.MovedBound(a, z, 0)
			all = append(all, candidate{a, z, sums.Row(moved)})
		}
		for ok := true; ok; a, ok = m.claim.MovedOrdering(a) {
			all = append(all, candidate{a, -1, sums.Row(a)})
		}
	}
	return all
}

// coverage finds the constraint that each stated atom follows from.
type coverage struct {
	*joint
	claim    *claim.Claim
	part     Part
	sums     []graph.Value
	atoms    [][]Atom // by the place of a stated case, once it covers one of the query's
	fits     map[pairing]bool
	immodest bool // whether a fit has needed more than the leeway
	// choosy says that a later part may cover the case at hand, so that no error is to be loosened for it. In a tiny box,
	// that could make any stated case cover it, and spoil the proof of that one.
	choosy bool
}

// pairing is the question whether an output of the part can be made equal to one of the sums.
type pairing struct {
	output, sum graph.Value
	choosy      bool
}

// covers reports whether a stated case is met wherever one of the query's is, once its atoms have been weakened a little.
//
// Nothing reads an output, so its errors may be chosen anew for each case. Within one case, it must stand for one sum.
func (c *coverage) covers(place int, candidates []candidate) bool {
	atoms, sumOf := append([]Atom{}, c.part.Atoms[place]...), map[graph.Value]graph.Value{}
	for i, a := range atoms {
		output := c.part.Graph.Outputs[a.Output]
		best, found := c.strongest(a, output, candidates)
		sum := c.sums[best.row]
		if earlier, used := sumOf[output]; !found || used && earlier != sum || !c.fit(output, sum) {
			return false
		}
		sumOf[output] = sum
		atoms[i].Offset, atoms[i].OfInputs = max(a.Offset, best.Offset), best.OfInputs
		atoms[i].Strict = best.Strict || a.Offset > best.Offset
	}
	for i, old := range c.atoms[place] {
		a := &atoms[i]
		a.Offset, a.Strict, a.OfInputs = max(a.Offset, old.Offset), a.Strict && old.Strict, a.OfInputs && old.OfInputs
	}
	c.atoms[place] = atoms
	return true
}

// strongest proposes the candidate that an atom follows from.
func (c *coverage) strongest(a Atom, output graph.Value, candidates []candidate) (best candidate, found bool) {
	own, least := c.meaning[output], math.Inf(1)
	for _, next := range candidates {
		sum, follows := c.sums[next.row], true
		if next.argument >= 0 {
			next.Atom, follows = c.claim.MovedBound(next.Atom, next.argument, a.Offset)
		}
		d := max(c.of(own).distance(c.of(sum)), 1e-9)
		stronger := next.Offset < best.Offset || next.Offset == best.Offset && next.Strict
		if follows && atMost(next.Offset, a.Offset) && (d < least || d == least && stronger) {
			best, least, found = next, d, true
		}
	}
	return best, found
}

func (c *coverage) fit(output, sum graph.Value) bool {
	return remembered(c.fits, pairing{output, sum, c.choosy}, func() bool {
		layer, _ := c.statedRow(output)
		own := c.meaning[output]
		near := c.near(own, sum, layer.WeightErr)
		if !near && !c.mayGuess(sum) {
			return false
		}
		n := c.needs(own, sum)
		if c.choosy && n.loosens {
			return false
		}
		if !n.modest && (!near || !(n.biasErr < math.Inf(1))) {
			c.misses++
			c.immodest = c.immodest || near
			return false
		}
		c.immodest = c.immodest || !n.modest
		c.widen(output, n)
		return true
	})
}

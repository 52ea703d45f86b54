package check

import (
	"context"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
)

// A certificate of format 1 states no graph. It speaks of the claim's own graph and cases, by their numbers, and says
// which constraint each atom stems from.

// How an atom of format 1 follows from its constraint.
const (
	AsGiven       = iota
	MovedBound    // a bound on a function's result has moved to its argument
	MovedOrdering // a comparison of two results has moved to their arguments
	origins
)

// Format1 is Check for the proof in a certificate of format 1.
func Format1(ctx context.Context, c *claim.Claim, proof []byte, threads int) (forMachines bool, err error) {
	defer catch(&err)
	refuted := make([]bool, len(c.Cases))
	forMachines = !c.HasVariants()
	r := &reader{data: proof, end: len(proof)}
	for parts := 0; r.more(); parts++ {
		if parts == maxParts {
			r.fail("there are more than %d parts", maxParts)
		}
		p := readHead(r, c)
		forMachines = checkPart(ctx, r.block(), c, p, threads) && forMachines
		for _, id := range p.Covered {
			refuted[id] = true
		}
	}
	if id := slices.Index(refuted, false); id >= 0 {
		r.fail("no part has refuted case %d", id)
	}
	return forMachines, nil
}

// readHead reads the head of a part of format 1.
func readHead(r *reader, c *claim.Claim) *match.Matched {
	p := &match.Matched{Claim: c}
	p.Mode, p.Cases = claim.Mode(r.index(int(claim.Modes))), r.ascending(len(c.Cases))
	var sums claim.Sums
	for _, id := range p.Cases {
		constraints := c.Cases[id].Constraints
		atoms := make([]match.Atom, r.count(len(constraints)))
		for i := range atoms {
			a := readOrigin(r, c, c.Atom(constraints[r.index(len(constraints))], p.Mode))
			atoms[i] = match.Atom{Output: sums.Row(a), Offset: a.Offset, Strict: a.Strict, OfInputs: a.OfInputs}
		}
		p.Atoms = append(p.Atoms, atoms)
	}
	p.Conditions = c.Conditions(p.Cases, p.Mode == claim.Typed)
	g, err := c.InMode(p.Mode, &sums, p.Conditions)
	if err != nil {
		r.fail("%v", err)
	}
	p.Graph, p.Model, p.Sums, p.Covered = g, g, len(g.Outputs)-len(p.Conditions.Values()), p.Cases
	return p
}

func readOrigin(r *reader, c *claim.Claim, a claim.Atom) claim.Atom {
	origin, follows := r.index(origins), true
	if origin == AsGiven {
		return a
	}
	argument := graph.Value(r.index(c.Graph.Len()))
	if origin == MovedBound {
		a, follows = c.MovedBound(a, argument, r.real())
	}
	for origin == MovedOrdering && follows && (len(a.Terms) != 2 || a.Terms[0].Col != argument) {
		a, follows = c.MovedOrdering(a)
	}
	if !follows {
		r.fail("the comparison that has moved to value %d does not follow from its constraint", argument)
	}
	return a
}

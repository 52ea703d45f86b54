package record

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
)

// Checking takes about as long as proving, so a new certificate is checked only as far as it may fail.

// Doubtful returns the covering of the proof's statement without the cases whose proofs are sure to hold.
func (p Proof) Doubtful(cover match.Covering) match.Covering {
	if cover.Loosened {
		return cover
	}
	cover.Parts = slices.Clone(cover.Parts)
	for i, part := range cover.Parts {
		if part.Conditions != nil && !showsConditions(part, p.reaches[i]) {
			continue
		}
		fragile := *part
		fragile.Cases, fragile.Atoms = nil, nil
		for place, id := range part.Cases {
			if p.Fragile[id] {
				fragile.Cases, fragile.Atoms = append(fragile.Cases, id), append(fragile.Atoms, part.Atoms[place])
			}
		}
		if cover.Parts[i] = &fragile; len(fragile.Cases) == 0 {
			cover.Parts[i] = &match.Matched{}
		}
	}
	return cover
}

// showsConditions reports whether the checker is sure to show the conditions of a part, and to keep the argument of each stated
// function in its domain. That is so if intervals do it with some room to spare, within the ranges that the proof reaches.
func showsConditions(part *match.Matched, reaches claim.Ranges) bool {
	const room = 0x1p-30 // relative, for the checker's rounding
	g := part.Graph
	lower, upper := part.Claim.Hull(part.Cases)
	least, most := graph.Intervals(g, lower, upper)
	ranges := func(v int) (lo, hi float64) {
		if lo, hi = least[v], most[v]; v >= g.Inputs && isSum(g, graph.Value(v)) {
			from, to := reaches(v)
			lo, hi = max(lo, from), min(hi, to)
		}
		spare := room*max(-lo, hi) + 1e-150
		return lo - spare, hi + spare
	}
	for _, layer := range g.Layers {
		l, applies := layer.(*graph.Apply)
		leaves := func(v graph.Value) bool {
			lo, hi := ranges(int(v))
			return !claim.Defined(l.F, lo, hi)
		}
		if applies && slices.ContainsFunc(l.In, leaves) {
			return false
		}
	}
	return part.Conditions.PlainlyShown(g, ranges)
}

func isSum(g *graph.Graph, v graph.Value) bool {
	_, affine := g.Layers[g.LayerOf(v)].(*graph.Affine)
	return affine
}

// reachesOf is the hull of the Reaches of some entries.
func reachesOf(entries []entry) claim.Ranges {
	return func(v int) (lo, hi float64) {
		lo, hi = math.Inf(1), math.Inf(-1)
		for _, e := range entries {
			if e.ranges.Reaches == nil {
				return math.Inf(-1), math.Inf(1)
			}
			from, to := e.ranges.Reaches(v)
			lo, hi = min(lo, from), max(hi, to)
		}
		return lo, hi
	}
}

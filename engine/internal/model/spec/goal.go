// Package spec describes what is to be refuted: regions of inputs, each with its cases. It is plain data. Nothing
// changes it once it is made, except that a Level may rise.
package spec

import "slices"

// Atom is one constraint of a case, which is met where Sign·z + Offset is at least 0. In a prepared problem, z is the
// graph's output number Row. In a search it is the argument held in that row of the plan; see Shifted.
type Atom struct {
	Row          int32
	Sign, Offset float64
	// Level, unless nil, lowers the offset by as much as it has risen; see Constant.
	Level *Level
}

// Goal is the least of some atoms, each in a row of its own. Any weighted mean of the atoms is at least their least, so
// a negative upper bound on such a mean shows that they cannot all be met.
type Goal []Atom

// Box bounds each input of the graph.
type Box struct{ Lower, Upper []float64 }

// Holds reports whether another box lies within b.
func (b Box) Holds(other Box) bool {
	for i, lo := range b.Lower {
		if other.Lower[i] < lo || other.Upper[i] > b.Upper[i] {
			return false
		}
	}
	return true
}

// Case is met by an input in the box at which every atom of the goal is at least 0.
type Case struct {
	Goal Goal
	Box
	ID int // stays the same when a search narrows the box
}

// Region is one or more cases that have the same box.
type Region struct {
	Box
	Cases []*Case
}

// Of returns the region of some cases that have the same box, or no region if there are none.
func Of(cases []*Case) []Region {
	if len(cases) == 0 {
		return nil
	}
	return []Region{{Box: cases[0].Box, Cases: cases}}
}

// Cases lists the cases of all the regions.
func Cases(regions []Region) []*Case {
	var all []*Case
	for _, r := range regions {
		all = append(all, r.Cases...)
	}
	return all
}

// Count is the number of cases in all the regions.
func Count(regions []Region) int {
	n := 0
	for _, r := range regions {
		n += len(r.Cases)
	}
	return n
}

// Goals lists the goals of some cases.
func Goals(cases []*Case) []Goal {
	goals := make([]Goal, len(cases))
	for i, c := range cases {
		goals[i] = c.Goal
	}
	return goals
}

// Hull is the least box around one or more regions.
func Hull(regions []Region) Box {
	hull := Box{Lower: slices.Clone(regions[0].Lower), Upper: slices.Clone(regions[0].Upper)}
	for _, r := range regions[1:] {
		for i := range hull.Lower {
			hull.Lower[i] = min(hull.Lower[i], r.Lower[i])
			hull.Upper[i] = max(hull.Upper[i], r.Upper[i])
		}
	}
	return hull
}

// Shifted returns a copy of some regions with a number added to the Row of every atom. It moves
// goals from a graph's outputs to the rows that a plan gives them, and back.
func Shifted(regions []Region, by int32) []Region {
	shifted := make([]Region, len(regions))
	for i, r := range regions {
		copies := make([]Case, len(r.Cases))
		shifted[i] = Region{Box: r.Box, Cases: make([]*Case, len(r.Cases))}
		for k, c := range r.Cases {
			copies[k] = *c
			copies[k].Goal = c.Goal.shifted(by)
			shifted[i].Cases[k] = &copies[k]
		}
	}
	return shifted
}

func (g Goal) shifted(by int32) Goal {
	g = slices.Clone(g)
	for i := range g {
		g[i].Row += by
	}
	return g
}

package spec

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Equal reports whether two boxes are the same.
func (b Box) Equal(other Box) bool {
	return slices.Equal(b.Lower, other.Lower) && slices.Equal(b.Upper, other.Upper)
}

// Shares reports whether two boxes are the same in memory, as those of a region's cases are. Unlike Equal it takes no time.
func (b Box) Shares(other Box) bool {
	return len(b.Lower) == 0 || &b.Lower[0] == &other.Lower[0] && &b.Upper[0] == &other.Upper[0]
}

// Centre is the middle of a finite box.
func (b Box) Centre() []float64 {
	centre := make([]float64, len(b.Lower))
	for i, lo := range b.Lower {
		centre[i] = lo/2 + b.Upper[i]/2
	}
	return centre
}

// Halves divides a box along its widest input.
func (b Box) Halves() [2]Box {
	widest := 0
	for i, lo := range b.Lower {
		if b.Upper[i]-lo > b.Upper[widest]-b.Lower[widest] {
			widest = i
		}
	}
	middle := b.Lower[widest]/2 + b.Upper[widest]/2
	low := Box{Lower: b.Lower, Upper: slices.Clone(b.Upper)}
	high := Box{Lower: slices.Clone(b.Lower), Upper: b.Upper}
	low.Upper[widest] = middle
	high.Lower[widest] = middle
	return [2]Box{low, high}
}

// Clipped gives each infinite end of a box a distance from 0, or from the other end if that is further out.
func (b Box) Clipped(reach func(input int) float64) Box {
	finite := Box{Lower: slices.Clone(b.Lower), Upper: slices.Clone(b.Upper)}
	for i, lo := range b.Lower {
		nearest := min(max(0, lo), b.Upper[i])
		if math.IsInf(lo, 0) {
			finite.Lower[i] = nearest - reach(i)
		}
		if math.IsInf(b.Upper[i], 0) {
			finite.Upper[i] = nearest + reach(i)
		}
	}
	return finite
}

// Finite is Clipped with the same distance for every input.
func (b Box) Finite(reach float64) Box { return b.Clipped(func(int) float64 { return reach }) }

// RandomPoint is uniform in a finite box, or among its corners.
func (b Box) RandomPoint(random *rand.Rand, corner bool) []float64 {
	point := make([]float64, len(b.Lower))
	for i, lo := range b.Lower {
		share := random.Float64()
		if corner {
			share = math.Round(share)
		}
		point[i] = min(max((1-share)*lo+share*b.Upper[i], lo), b.Upper[i])
	}
	return point
}

// In returns the cases of a region in another box.
func (r Region) In(box Box) Region {
	other := Region{Box: box}
	for _, c := range r.Cases {
		copied := *c
		copied.Box = box
		other.Cases = append(other.Cases, &copied)
	}
	return other
}

// Without returns some regions without the cases that are refuted, and without those that have no case left.
func Without(regions []Region, refuted func(*Case) bool) (open []Region) {
	for _, r := range regions {
		open = append(open, Of(slices.DeleteFunc(slices.Clone(r.Cases), refuted))...)
	}
	return open
}

// IDs marks the cases of some regions.
func IDs(regions []Region) map[int]bool {
	ids := map[int]bool{}
	for _, c := range Cases(regions) {
		ids[c.ID] = true
	}
	return ids
}

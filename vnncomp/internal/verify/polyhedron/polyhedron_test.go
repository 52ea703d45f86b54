package polyhedron

import (
	"math/big"
	"math/rand/v2"
	"testing"
)

// vertices lists the points of the plane at which two of some constraints are tight, and all hold.
func vertices(rows [][3]int64) (all [][2]*big.Rat) {
	for _, p := range rows {
		for _, q := range rows {
			det, x, y := p[1]*q[2]-p[2]*q[1], p[2]*q[0]-p[0]*q[2], p[0]*q[1]-p[1]*q[0]
			inside := det > 0
			for _, r := range rows {
				inside = inside && r[0]*det+r[1]*x+r[2]*y <= 0
			}
			if inside {
				all = append(all, [2]*big.Rat{big.NewRat(x, det), big.NewRat(y, det)})
			}
		}
	}
	return all
}

// The numbers are small, so that many programs are degenerate. A far box stands in for infinity.
func TestExtremesAreThoseOfTheVertices(t *testing.T) {
	const far = 1000
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		var rows [][3]int64
		var constraints []Row
		for range rng.IntN(7) {
			r := [3]int64{rng.Int64N(5) - 3, rng.Int64N(5) - 2, rng.Int64N(5) - 2}
			rows, constraints = append(rows, r), append(constraints, Row{big.NewRat(r[0], 1), big.NewRat(r[1], 1), big.NewRat(r[2], 1)})
		}
		budget := 1 << 20
		p := New(constraints, 2, &budget)
		corners := vertices(append(rows, [][3]int64{{-far, 1, 0}, {-far, -1, 0}, {-far, 0, 1}, {-far, 0, -1}}...))
		if (p == nil) != (corners == nil) {
			t.Fatalf("%v has the vertices %v, and is taken as empty: %v", rows, corners, p == nil)
		}
		for k := 0; k < 4 && p != nil; k++ {
			coordinate, sign := k/2, k%2*2-1
			want := corners[0][coordinate]
			for _, c := range corners {
				if c[coordinate].Cmp(want) == sign {
					want = c[coordinate]
				}
			}
			got, bounded := p.Extreme(coordinate, sign), new(big.Rat).Abs(want).Cmp(big.NewRat(far/4, 1)) < 0
			if (got != nil) != bounded || bounded && got.Cmp(want) != 0 {
				t.Fatalf("%v: the extreme %d of coordinate %d is %v, want %v", rows, sign, coordinate, got, want)
			}
		}
	}
}

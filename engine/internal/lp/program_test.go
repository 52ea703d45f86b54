package lp

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// A program that has gained rows one by one, lost some and been copied must end where one solve of all its rows does.
func TestAProgramGoesOnFromItsLastSolve(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		n := 1 + r.IntN(8)
		numbers := func() (list []float64) {
			for range n {
				list = append(list, r.NormFloat64())
			}
			return list
		}
		c, lo, hi := numbers(), slices.Repeat([]float64{-1}, n), slices.Repeat([]float64{2}, n)
		p, other := new(Program), new(Program)
		p.Reset(c, lo, hi)
		var rows []*Row
		var a, b []float64
		for status := Optimal; status == Optimal && len(rows) < 20; {
			row := &Row{Slopes: numbers(), Constant: r.NormFloat64() + 0.5}
			rows, a, b = append(rows, row), append(a, row.Slopes...), append(b, row.Constant)
			p.DropInactive()
			other.Set(p)
			p, other = other, p
			p.Add(rows...)
			status = p.Solve(t.Context())
			_, _, want, wantStatus := Maximize(t.Context(), c, a, b, lo, hi)
			got := p.Value(t.Context(), status)
			if status != wantStatus || status == Optimal && math.Abs(got-want) > 1e-7 || status == Infeasible && got >= 0 {
				t.Fatalf("seed %d, %d rows: got %v with the status %v; want %v with %v", seed, len(rows), got, status, want, wantStatus)
			}
		}
	}
}

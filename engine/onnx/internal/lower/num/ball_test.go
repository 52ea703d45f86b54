package num

import (
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"deepmip/engine/onnx/internal/lower/fail"
)

// Chains of operations, with cancellation and underflow, are followed in exact rationals.
func TestBallEnclosesTheTruth(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	rat := func(v float64) *big.Rat { return new(big.Rat).SetFloat64(v) }
	for range 2000 {
		var held []Ball
		var truth []*big.Rat
		for range 3 {
			scale := []int{0, 0, 60, -60, -530, -1060}[random.IntN(6)]
			v := math.Ldexp([]float64{random.NormFloat64(), float64(random.IntN(7) - 3)}[random.IntN(2)], scale)
			held, truth = append(held, Exact(v), Exact(-v)), append(truth, rat(v), rat(-v))
		}
		for range 8 {
			i, j, op := random.IntN(len(held)), random.IntN(len(held)), random.IntN(3)
			var got Ball
			if fail.Catch(func() { got = []func(Ball, Ball) Ball{Ball.Add, Ball.Mul, Ball.Div}[op](held[i], held[j]) }) != nil || !IsFinite(got.Radius) {
				continue
			}
			want := []func(z, x, y *big.Rat) *big.Rat{(*big.Rat).Add, (*big.Rat).Mul, (*big.Rat).Quo}[op](new(big.Rat), truth[i], truth[j])
			if gap := new(big.Rat).Sub(want, rat(got.Mid)); gap.Abs(gap).Cmp(rat(got.Radius)) > 0 {
				t.Fatalf("operation %d on %v and %v gives %v, which misses the truth", op, held[i], held[j], got)
			}
			held, truth = append(held, got), append(truth, want)
		}
	}
}

package forward

import (
	"math"
	"math/bits"
	"slices"

	"deepmip/engine/internal/backend/affine"
	"deepmip/engine/internal/model/graph"
)

// Every later layer magnifies a radius, so nearly all of it comes from the rounding in the first few. There the sums
// are all but exact, by Ozaki's scheme: weights and operands are each cut into a head and a tail, with heads so short
// that the sums of their products need no rounding. What is left to round is about a millionth of the whole.

// mostExactWeights keeps the two copies of the weights small.
const mostExactWeights = 1 << 20

func (s *step) suitsExactSums() bool {
	if len(s.affine.Entries) > 0 || s.affine.WeightErr != 0 {
		return false
	}
	count := 0
	for w := range distinctWeights(s.affine) {
		count += w.Len()
	}
	return count <= mostExactWeights
}

func distinctWeights(a *graph.Affine) map[*graph.Weights]bool {
	all := map[*graph.Weights]bool{}
	for _, b := range a.Blocks {
		all[b.W] = true
	}
	return all
}

// exactSums sets the centres of a step that has only blocks, without their biases. Each is then off by at most one
// rounding of its own size, plus the error that is returned.
func (z *Zonotope) exactSums(s *step) float64 {
	weights := distinctWeights(s.affine)
	var largestWeight, largestOperand float64
	for w := range weights {
		largestWeight = max(largestWeight, largest(w.Data()))
	}
	for _, read := range s.reads {
		largestOperand = max(largestOperand, largest(of(read, z.mid)))
	}
	digits := (53 - bits.Len(uint(s.longestRow))) / 2
	weightGrid, operandGrid := grid(largestWeight, digits), grid(largestOperand, digits)

	heads, tails := make([]float64, s.start), make([]float64, s.start)
	for _, read := range s.reads {
		cut(of(read, heads), of(read, tails), of(read, z.mid), operandGrid)
	}
	halves := map[*graph.Weights][2]*graph.Weights{}
	for w := range weights {
		head := graph.NewWeights(w.Rows, w.Cols, make([]float64, w.Len()))
		tail := graph.NewWeights(w.Rows, w.Cols, make([]float64, w.Len()))
		cut(head.Data(), tail.Data(), w.Data(), weightGrid)
		halves[w] = [2]*graph.Weights{head, tail}
	}
	matrix := func(half int) *affine.Matrix {
		a := graph.Affine{Blocks: slices.Clone(s.affine.Blocks), Bias: s.affine.Bias}
		for i, b := range a.Blocks {
			a.Blocks[i].W = halves[b.W][half]
		}
		return affine.New(&a)
	}
	mid, first, second := of(s, z.mid), make([]float64, s.len()), make([]float64, s.len())
	affine.Mul(z.task, matrix(0), affine.Plain, affine.Vectors[float64]{Dst: mid, Src: heads}, affine.Vectors[float64]{Dst: first, Src: tails})
	affine.Mul(z.task, matrix(1), affine.Plain, affine.Vectors[float64]{Dst: second, Src: z.mid})
	for i := range mid {
		mid[i] += first[i] + second[i]
	}
	term := ((largestWeight+weightGrid)*operandGrid + weightGrid*largestOperand) / 2 // bounds the two small products
	return gamma(s.roundings+1) * float64(s.longestRow) * term
}

// grid is a power of 2 of which a magnitude is at most 2^digits times.
func grid(magnitude float64, digits int) float64 {
	_, exponent := math.Frexp(max(magnitude, 0x1p-400))
	return math.Ldexp(1, exponent-digits)
}

// cut writes each number as a multiple of the grid, plus a tail of at most half of that. The sum is exact.
func cut(heads, tails, numbers []float64, grid float64) {
	for i, x := range numbers {
		heads[i] = math.RoundToEven(x/grid) * grid
		tails[i] = x - heads[i]
	}
}

func largest(vector []float64) (most float64) {
	for _, x := range vector {
		most = max(most, math.Abs(x))
	}
	return most
}

// total adds up the magnitudes of some numbers.
func total(vector []float64) (sum float64) {
	for _, x := range vector {
		sum += math.Abs(x)
	}
	return sum
}

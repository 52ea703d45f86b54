package forward

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// A layer stretches a radius by the sum of a row's magnitudes, but the Euclidean length of all its residuals only by its
// spectral norm. Where a wide layer's weights are much alike, that is several times less. So each step also has a
// bound on that length, and a result inherits at most its row's length times that of the operands.

// norms is what is known of how a layer of blocks stretches lengths.
type norms struct {
	spectral float64                      // of the layer; +Inf if it is not worth bounding
	rows     map[*graph.Weights][]float64 // the length of each row, times the root of how often its block reads one value
}

// extent bounds the length of a step's residuals.
type extent struct {
	bound float64
	helps bool // whether that is well below the length of its radii
}

const (
	mostRows = 1024 // of weights whose spectral norm is worth bounding
	// squarings of 4 leave the bound within 5% of the spectral norm, for 512 random rows.
	squarings = 4
)

// operandsLength bounds the length of the residuals of all the steps that one reads.
func (z *Zonotope) operandsLength(s *step) float64 {
	squares := 0.0
	for _, read := range s.reads {
		squares += z.lengths[read.position].bound * z.lengths[read.position].bound
	}
	return root(squares, len(s.reads))
}

// inherit lowers the radii that an affine step inherits, by the length of its operands. It returns the length that it inherits.
func (z *Zonotope) inherit(s *step, radii []float64) float64 {
	byIntervals, operands := length(radii), z.operandsLength(s)
	if z.norms[s.position] == nil && z.rehearsing {
		z.norms[s.position] = z.normsOf(s, byIntervals/operands)
	}
	m := z.norms[s.position]
	if m == nil || m.rows == nil {
		return byIntervals
	}
	before := total(radii)
	for _, b := range s.affine.Blocks {
		for i, gain := range m.rows[b.W.Whole()] {
			if bound := up(gain * operands); bound < radii[b.Rows[i]] {
				radii[b.Rows[i]] = bound
			}
		}
	}
	z.savedByNorms[s.position] = before / total(radii)
	return min(byIntervals, up(m.spectral*operands))
}

// normsOf bounds the norms of a step, if they seem to be well below the growth that intervals give a length.
func (z *Zonotope) normsOf(s *step, growth float64) *norms {
	const worthwhile = 2
	if len(s.affine.Blocks) == 0 || len(s.affine.Entries) > 0 {
		return &norms{}
	}
	wholes := map[*graph.Weights]bool{} // whose norms are at least those of their crops
	for w := range distinctWeights(s.affine) {
		wholes[w.Whole()] = true
	}
	weights := slices.SortedFunc(maps.Keys(wholes), func(a, b *graph.Weights) int {
		return cmp.Or(b.Len()-a.Len(), slices.Compare(a.Data(), b.Data()))
	})
	reuse := math.Sqrt(float64(max(len(s.affine.Blocks)*weights[0].Cols/s.operandCount(), 1)))
	if weights[0].Len() == 0 || !(worthwhile*reuse*guessSpectral(weights[0]) < growth) {
		return &norms{}
	}
	readers, repeats, overlap := s.overlaps()
	if overlap {
		return &norms{}
	}
	rows, spectral := make([][]float64, len(weights)), make([]float64, len(weights))
	z.task.Each(z.task.Cores(), len(weights), func(_, i int) {
		w := weights[i]
		for row := range w.Rows {
			rows[i] = append(rows[i], up(length(w.Row(row))*math.Sqrt(float64(repeats))))
		}
		if spectral[i] = math.Inf(1); w.Rows <= mostRows && w.Len() > 0 {
			spectral[i] = singular(w.Data(), w.Rows, squarings)
			z.task.Add(work.Amount(w.Rows * w.Rows * (w.Cols + squarings*w.Rows) / lanes))
		}
	})
	m := &norms{spectral: up(slices.Max(spectral) * math.Sqrt(float64(readers))), rows: map[*graph.Weights][]float64{}}
	for i, w := range weights {
		m.rows[w] = rows[i]
	}
	return m
}

func (s *step) operandCount() (n int) {
	for _, read := range s.reads {
		n += read.len()
	}
	return max(n, 1)
}

// overlaps counts how often the blocks of a step read one value at most: all together, and any one of them. It also
// reports whether some result has more than one row of weights.
func (s *step) overlaps() (readers, repeats int32, results bool) {
	first := s.firstOperand()
	type count struct{ all, block, inBlock int32 }
	counts, seen := make([]count, s.start-first), make([]bool, s.len())
	for i, b := range s.affine.Blocks {
		for _, row := range b.Rows {
			results, seen[row] = results || seen[row], true
		}
		for _, v := range b.Cols {
			c := &counts[v-first]
			if c.block != int32(i) {
				c.block, c.inBlock = int32(i), 0
			}
			c.all++
			c.inBlock++
			readers, repeats = max(readers, c.all), max(repeats, c.inBlock)
		}
	}
	return readers, repeats, results
}

// maximaLength bounds the length of the residuals that a step of maxima takes from its operands.
func (z *Zonotope) maximaLength(s *step) float64 {
	if !z.lengthHelps(s.reads...) {
		return math.Inf(1)
	}
	// A result takes at most the larger residual of its operands, whose square is at most the sum of theirs.
	return up(z.operandsLength(s) * math.Sqrt(float64(s.mostReaders())))
}

// lengthHelps reports whether the length of some step's residuals says more than their radii do.
func (z *Zonotope) lengthHelps(steps ...*step) bool {
	return slices.ContainsFunc(steps, func(s *step) bool { return z.lengths[s.position].helps })
}

// countReaders is the most maxima of a step that read one value.
func (s *step) countReaders() int32 {
	if s.second == nil && graph.IsSpan(s.first, s.first[0]) {
		return 1
	}
	first := s.firstOperand()
	counts := make([]int32, s.start-first)
	for _, operands := range [...][]graph.Value{s.first, s.second} {
		for _, v := range operands {
			counts[v-first]++
		}
	}
	return slices.Max(counts)
}

func (s *step) firstOperand() graph.Value {
	first := s.start
	for _, read := range s.reads {
		first = min(first, read.start)
	}
	return first
}

// measure sets the length of a step's residuals to a bound, or to the length of its radii if that is less.
func (z *Zonotope) measure(s *step, bound float64) {
	ofRadii := length(of(s, z.rad))
	if z.lengths[s.position] = (extent{bound: ofRadii}); bound < ofRadii {
		z.lengths[s.position] = extent{bound: up(bound), helps: bound < ofRadii/2}
	}
}

// guessSpectral takes two steps of the power method.
func guessSpectral(w *graph.Weights) float64 {
	x, y := slices.Clone(w.Data()[:w.Cols]), make([]float64, w.Rows)
	apply := func() {
		for i := range y {
			y[i] = dot(w.Row(i), x)
		}
	}
	apply()
	clear(x)
	for i, c := range y {
		for j, weight := range w.Row(i) {
			x[j] += c * weight
		}
	}
	apply()
	return length(y) / length(x)
}

func dot(x, y []float64) float64 {
	var a, b, c, d float64
	for ; len(x) >= 4 && len(y) >= 4; x, y = x[4:], y[4:] {
		a, b, c, d = a+x[0]*y[0], b+x[1]*y[1], c+x[2]*y[2], d+x[3]*y[3]
	}
	for i := range x {
		a += x[i] * y[i]
	}
	return (a + b) + (c + d)
}

// root bounds the square root of a sum of that many squares, of which any may have underflowed.
func root(squares float64, n int) float64 { return math.Sqrt(squares+tiny) * (1 + gamma(n+4)) }

func length(vector []float64) float64 { return root(dot(vector, vector), len(vector)) }

// singular bounds the largest singular value of a matrix. Its square is that of the matrix times its
// transpose, and the length of all the elements bounds it ever more closely as that is repeated.
func singular(matrix []float64, rows, depth int) float64 {
	all := length(matrix)
	if depth == 0 {
		return all
	}
	rounding := up(gamma(len(matrix)/rows) * all * all)
	return min(all, root(singular(gram(matrix, rows), rows, depth-1)+rounding, 1))
}

// gram is a matrix times its transpose.
func gram(matrix []float64, rows int) []float64 {
	cols := len(matrix) / rows
	product := make([]float64, rows*rows)
	operands, sums := cpu.NewMatrices[float64](1, runTerms)[0], cpu.NewMatrices[float64](1, rows)[0]
	var ins, outs []cpu.Tap
	for first := 0; first < rows; first += lanes {
		width := min(lanes, rows-first)
		for row := first; row < first+width; row++ {
			outs = append(outs, cpu.Tap{Row: int32(row), W: int32(row * cols)})
		}
		clear(sums)
		for from := 0; from < cols; from += runTerms {
			ins = ins[:0]
			for j := range min(runTerms, cols-from) {
				ins = append(ins, cpu.Tap{Row: int32(j), W: int32(from + j)})
			}
			for lane := range width {
				for j, x := range matrix[(first+lane)*cols+from:][:len(ins)] {
					operands[j*lanes+lane] = x
				}
			}
			cpu.Mul(sums, operands, matrix, outs, ins)
		}
		for row := range first + width {
			for lane, x := range sums[row*lanes:][:width] {
				product[row*rows+first+lane], product[(first+lane)*rows+row] = x, x
			}
		}
	}
	return product
}

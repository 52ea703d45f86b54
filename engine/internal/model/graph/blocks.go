package graph

import "math"

// Power says what is done to the factors of a product.
type Power uint8

// The powers.
const (
	Plain      Power = iota // w·x
	Magnitudes              // |w|·x
)

func raise[T float32 | float64](w float64, power Power) T {
	if power == Magnitudes {
		return T(math.Abs(w))
	}
	return T(w)
}

// Times multiplies some values by the layer's weights, and leaves out its bias.
func (a *Affine) Times(values []float64, power Power) []float64 {
	out := make([]float64, a.Len())
	addTerms(out, a, values, power)
	return out
}

func addTerms[T float32 | float64](out []T, a *Affine, values []T, power Power) {
	AddBlocks(out, a.Blocks, values, power)
	for _, e := range a.Entries {
		out[e.Row] += raise[T](e.W, power) * values[e.Col]
	}
}

// AddBlocks adds the products of some blocks with their values to out. The terms of a block's row are
// added up from left to right.
func AddBlocks[T float32 | float64](out []T, blocks []Block, values []T, power Power) {
	const small, longestRun = 1024, 32 // weights, and blocks
	m := multiplier[T]{out: out, values: values, power: power}
	for len(blocks) > 0 {
		w, n := blocks[0].W, 1
		for n < min(len(blocks), longestRun) && blocks[n].W == w {
			n++
		}
		switch {
		case w.Len() < small:
			m.plainly(blocks[:n])
		case n == 1 && power == Plain:
			m.inPlace(blocks[:1])
		default:
			m.inPanels(blocks[:n])
		}
		blocks = blocks[n:]
	}
}

type multiplier[T float32 | float64] struct {
	out, values []T
	power       Power

	in    []T
	terms []term[T]
	ends  []int // of each block's terms
	panel [][panelRows]T
}

// term is an operand that is not 0. After a ReLU, half of them are.
type term[T float32 | float64] struct {
	col int
	x   T
}

const panelRows = 8

func (m *multiplier[T]) plainly(blocks []Block) {
	for _, b := range blocks {
		m.in = m.in[:0]
		for _, v := range b.Cols {
			m.in = append(m.in, m.values[v])
		}
		for i, row := range b.Rows {
			var sum T
			for j, w := range b.W.Row(i) {
				sum += raise[T](w, m.power) * m.in[j]
			}
			m.out[row] += sum
		}
	}
}

// gather lists the terms of some blocks.
func (m *multiplier[T]) gather(blocks []Block) {
	m.terms, m.ends = m.terms[:0], m.ends[:0]
	for _, b := range blocks {
		for j, v := range b.Cols {
			if x := m.values[v]; x != 0 {
				m.terms = append(m.terms, term[T]{j, x})
			}
		}
		m.ends = append(m.ends, len(m.terms))
	}
}

// inPlace multiplies one block, for which copying the weights would not pay, four rows at a time.
func (m *multiplier[T]) inPlace(one []Block) {
	m.gather(one)
	b := &one[0]
	weights := func(row int) []float64 { return b.W.Data()[min(row, len(b.Rows)-1)*len(b.Cols):][:len(b.Cols)] }
	for first := 0; first < len(b.Rows); first += 4 {
		sums := rowSums(weights(first), weights(first+1), weights(first+2), weights(first+3), m.terms)
		for i, row := range b.Rows[first:min(first+4, len(b.Rows))] {
			m.out[row] += sums[i]
		}
	}
}

func rowSums[T float32 | float64](w0, w1, w2, w3 []float64, terms []term[T]) [4]T {
	w1, w2, w3 = w1[:len(w0)], w2[:len(w0)], w3[:len(w0)]
	var s0, s1, s2, s3 T
	for _, t := range terms {
		s0, s1, s2, s3 = s0+T(w0[t.col])*t.x, s1+T(w1[t.col])*t.x, s2+T(w2[t.col])*t.x, s3+T(w3[t.col])*t.x
	}
	return [...]T{s0, s1, s2, s3}
}

// inPanels multiplies blocks with the same weights, a few rows at a time. Those stay in the cache from
// one block to the next, and their sums in registers.
func (m *multiplier[T]) inPanels(blocks []Block) {
	m.gather(blocks)
	w := blocks[0].W
	if len(m.panel) < w.Cols {
		m.panel = make([][panelRows]T, w.Cols)
	}
	for first := 0; first < w.Rows; first += panelRows {
		rows := min(panelRows, w.Rows-first)
		for i := range rows {
			for j, x := range w.Data()[(first+i)*w.Cols:][:w.Cols] {
				m.panel[j][i] = raise[T](x, m.power)
			}
		}
		start := 0
		for k, b := range blocks {
			sums := panelSums(m.panel, m.terms[start:m.ends[k]])
			for i, row := range b.Rows[first:][:rows] {
				m.out[row] += sums[i]
			}
			start = m.ends[k]
		}
	}
}

func panelSums[T float32 | float64](panel [][panelRows]T, terms []term[T]) [panelRows]T {
	var s0, s1, s2, s3, s4, s5, s6, s7 T
	for _, t := range terms {
		w := &panel[t.col]
		s0, s1, s2, s3 = s0+w[0]*t.x, s1+w[1]*t.x, s2+w[2]*t.x, s3+w[3]*t.x
		s4, s5, s6, s7 = s4+w[4]*t.x, s5+w[5]*t.x, s6+w[6]*t.x, s7+w[7]*t.x
	}
	return [...]T{s0, s1, s2, s3, s4, s5, s6, s7}
}

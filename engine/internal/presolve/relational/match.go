package relational

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// Each value of the second copy gets a partner in the first. Any choice of partners leaves the
// differences valid, so all here is guesswork: a row's partner has the same weights on the partners of
// what it reads, or else the nearest among the rows of the layer that reads most of those.

// Matching is the partners in a graph.
type Matching struct {
	*Rebased
	root []graph.Value // each value's partner, or itself. A partner is its own.
	// compares marks the rows that have no partner, and are to be written on the first copy: those
	// in which the copies cancel, and those of the last layer.
	compares []bool
	needed   []bool
	layers   map[int]*rows

	// Apart is how much the weights of partners differ, relative to their size.
	Apart float64
}

type matcher struct {
	*Matching
	byHash      map[uint64]graph.Value
	byOperation map[operation]graph.Value
	readers     map[graph.Value][]int // the affine layers that read a value of the first copy
	row         *vector
	work        int
	neurons     int     // that have a partner
	apart, size float64 // of the weights of partners, summed
}

// operation is a function of a value, or the product of two.
type operation struct {
	f    relax.Func
	a, b graph.Value
}

const (
	weightWork = 10      // for each weight that is visited
	mostSearch = 1 << 26 // weights visited in looking for near rows
)

// Match returns nil unless some neurons have a partner, and the outputs depend on both copies.
func Match(ctx context.Context, g *Rebased) *Matching {
	m := &matcher{
		Matching: &Matching{
			Rebased: g, root: graph.Span(0, g.Len()), compares: make([]bool, g.Len()), needed: g.Needs(g.Outputs), layers: map[int]*rows{},
		},
		byHash: map[uint64]graph.Value{}, byOperation: map[operation]graph.Value{}, readers: map[graph.Value][]int{}, row: newVector(g.Len()),
	}
	for k, c := range g.close {
		m.root[g.Sums[k]] = graph.Value(c.Base)
	}
	for i := g.firstLayer(); i < len(g.Layers) && ctx.Err() == nil; i++ {
		if start := g.Start(i); slices.Contains(m.needed[start:g.Start(i+1)], true) {
			m.layer(i, start)
		}
	}
	work.Of(ctx).Add(work.Amount(weightWork * m.work))
	if m.neurons == 0 || !slices.Contains(m.compares, true) || ctx.Err() != nil {
		return nil
	}
	m.Apart = m.apart / (m.size + math.SmallestNonzeroFloat64)
	return m.Matching
}

// firstLayer is the first that comes from the original graph.
func (r *Rebased) firstLayer() int { return min(len(r.close), 1) }

func (m *Matching) isSecond(v graph.Value) bool { return m.root[v] != v }

func (m *matcher) layer(i int, start graph.Value) {
	switch l := m.Layers[i].(type) {
	case *graph.Affine:
		m.affine(i, &rows{l, l.Runs()})
	case *graph.Apply:
		m.operations(start, l.Len(), func(j int) operation { return operation{l.F, l.In[j], none} })
	case *graph.Product:
		m.operations(start, l.Len(), func(j int) operation { return operation{a: l.A[j], b: l.B[j]} })
	}
}

// operations gives each of n values the partner that does the same to the partners of its operands.
func (m *matcher) operations(start graph.Value, n int, of func(j int) operation) {
	rooted := func(op operation) operation {
		if op.a = m.root[op.a]; op.b != none {
			op.b = m.root[op.b]
		}
		return op
	}
	for j := range n {
		if op := of(j); m.needed[start+graph.Value(j)] && op == rooted(op) {
			if _, known := m.byOperation[op]; !known {
				m.byOperation[op] = start + graph.Value(j)
			}
		}
	}
	for j := range n {
		v := start + graph.Value(j)
		if partner, ok := m.byOperation[rooted(of(j))]; ok && partner < v && m.needed[v] {
			m.root[v] = partner
			m.neurons++
		}
	}
}

func (m *matcher) affine(layer int, r *rows) {
	m.layers[layer] = r
	start := m.Start(layer)
	var unmatched, first []int
	for row := range r.Len() {
		v := start + graph.Value(row)
		if !m.needed[v] {
			continue
		}
		mass, second := m.load(r, row)
		hash, left := scramble(math.Float64bits(r.Bias[row]+0)), 0.0
		for _, col := range m.row.cols {
			hash += scramble(scramble(uint64(col)) ^ math.Float64bits(m.row.weights[col]))
			left += math.Abs(m.row.weights[col])
		}
		partner, known := m.byHash[hash]
		switch {
		case second && (left < mass/2 || layer == len(m.Layers)-1):
			m.compares[v] = true
		case layer == len(m.Layers)-1:
		case known:
			m.root[v] = partner
			m.size += mass
		default:
			unmatched = append(unmatched, row)
			if !second {
				first = append(first, row)
			}
			if !second && len(m.row.cols) > 0 {
				m.byHash[hash] = v
			}
		}
	}
	if other := m.likeliest(r, unmatched); other >= 0 {
		m.matchNear(r, start, unmatched, other)
	}
	for _, row := range first {
		if v := start + graph.Value(row); !m.isSecond(v) {
			r.each(row, func(col graph.Value, _ float64) {
				if list := m.readers[col]; len(list) == 0 || list[len(list)-1] != layer {
					m.readers[col] = append(list, layer)
				}
			})
		}
	}
	for hash, v := range m.byHash {
		if m.isSecond(v) {
			delete(m.byHash, hash)
		}
	}
}

// load puts a row into m.row, on the partners of what it reads. It returns the sum of the magnitudes
// of its weights, and whether it reads the second copy.
func (m *matcher) load(r *rows, row int) (mass float64, second bool) {
	m.row.reset()
	r.each(row, func(col graph.Value, w float64) {
		m.row.add(m.root[col], w)
		mass += math.Abs(w)
		second = second || m.isSecond(col)
		m.work++
	})
	return mass, second
}

// scramble is the last step of SplitMix64.
func scramble(x uint64) uint64 {
	x = (x ^ x>>30 + 0x9e3779b97f4a7c15) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// samples picks a few of some rows.
func samples(list []int) (picked []int) {
	const most = 5
	for k := range min(most, len(list)) {
		picked = append(picked, list[k*len(list)/min(most, len(list))])
	}
	return picked
}

// likeliest is the earlier layer in which most of a sample of some rows have a near row, or -1.
func (m *matcher) likeliest(r *rows, unmatched []int) int {
	sample := samples(unmatched)
	votes := map[int]int{}
	best := -1
	for _, row := range sample {
		m.load(r, row)
		tried := map[int]bool{}
		for _, col := range m.row.cols {
			for _, other := range m.readers[col] {
				if tried[other] || m.work > mostSearch {
					continue
				}
				tried[other] = true
				if _, distance := m.nearest(other, r.Bias[row]); distance < farthest {
					votes[other]++
				}
				if 2*votes[other] > len(sample) && votes[other] > votes[best] {
					best = other
				}
			}
		}
	}
	return best
}

// Distances are squared, and relative. Unrelated rows have about 2.
const (
	farthest = 0.15
	sure     = 0.03 // the row after the last partner is taken without a search
)

func (m *matcher) matchNear(r *rows, start graph.Value, unmatched []int, other int) {
	ahead := 0 // of the last partner, over its row
	for _, row := range unmatched {
		mass, _ := m.load(r, row)
		partner := row + ahead
		distance := m.distance(other, partner, r.Bias[row])
		if distance > sure && m.work < mostSearch {
			partner, distance = m.nearest(other, r.Bias[row])
		}
		if !(distance < farthest) {
			continue
		}
		ahead = partner - row
		m.root[start+graph.Value(row)] = m.Start(other) + graph.Value(partner)
		m.layers[other].each(partner, func(col graph.Value, w float64) { m.row.add(col, -w) })
		for _, col := range m.row.cols {
			m.apart += math.Abs(m.row.weights[col])
		}
		m.apart += math.Abs(r.Bias[row] - m.layers[other].Bias[partner])
		m.size += mass
	}
}

// nearest is the row of a layer that is nearest to m.row.
func (m *matcher) nearest(layer int, bias float64) (best int, least float64) {
	least = math.Inf(1)
	for row := range m.layers[layer].Len() {
		if d := m.distance(layer, row, bias); d < least {
			best, least = row, d
		}
	}
	return best, least
}

// distance compares a row with m.row. A weight that only one of them has counts little: the other
// copy may be pruned, or read an input of its own.
func (m *matcher) distance(layer, row int, bias float64) float64 {
	const missing = 0.2
	r, v := m.layers[layer], m.Start(layer)+graph.Value(row)
	if row < 0 || row >= r.Len() || !m.needed[v] || m.isSecond(v) || m.compares[v] {
		return math.Inf(1)
	}
	var differ, common, all float64
	second := false
	r.each(row, func(col graph.Value, w float64) {
		if own := m.row.weights[col]; own != 0 {
			differ += (own - w) * (own - w)
			common += w * w
		}
		all += w * w
		second = second || m.isSecond(col)
		m.work++
	})
	if second || common == 0 {
		return math.Inf(1)
	}
	shift := (bias - r.Bias[row]) * (bias - r.Bias[row])
	return differ/common + missing*(1-common/all) + sure*shift/(shift+all)
}

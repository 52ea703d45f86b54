package relational

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// A value's partner is an earlier one that is nearly equal to it. Any choice of partners leaves the differences
// valid, so all here is guesswork. A function's partner is the same function of its argument's partner. A row's
// partner has nearly the same weights on the partners of what it reads. Two such rows share some of their heaviest
// columns, so an index of those finds it, wherever it is and in whatever order the neurons come.

// Matching is the partners in a graph.
type Matching struct {
	*Rebased
	partner []graph.Value // of each value, or the value itself
	// compares marks the rows that have no partner, and are to be written in terms of partners and differences:
	// those in which twins cancel, and those of the last layer.
	compares []bool
	needed   []bool
	layers   map[int]*rows

	// Apart is how much the weights of partners differ, relative to their size.
	Apart float64
	// Within says that a row's partner may be in its own layer without being equal to it.
	Within bool
}

type matcher struct {
	*Matching
	scales      scales
	byOperation map[operation]graph.Value
	byColumn    map[graph.Value][]graph.Value // the rows that have a column among their heaviest
	row         *vector
	work        int
	neurons     int     // that have a partner
	cancels     bool    // whether twins cancel in some row
	apart, size float64 // of the weights of partners, summed
}

// operation is a function of a value, or the product of two.
type operation struct {
	f    relax.Func
	a, b graph.Value
}

const (
	weightWork = 10      // for each weight that is visited
	mostSearch = 1 << 28 // weights visited
	heaviest   = 3       // columns by which a row is found
)

// Match returns nil unless some neurons have a partner in a box, and the outputs depend on both.
//
// With few inputs, some rows of one layer are near each other by chance, and matching those would hide a second copy
// of the layer. So near rows within a layer count only if there is no other match, and only if they cancel.
func Match(ctx context.Context, g *Rebased, box spec.Box) *Matching {
	for _, within := range [...]bool{false, true} {
		m := &matcher{
			Matching: &Matching{
				Rebased: g, Within: within, layers: map[int]*rows{},
				partner: graph.Span(0, g.Len()), compares: make([]bool, g.Len()), needed: g.Needs(g.Outputs),
			},
			scales: scalesOf(box), row: newVector(g.Len()),
			byOperation: map[operation]graph.Value{}, byColumn: map[graph.Value][]graph.Value{},
		}
		for k, c := range g.close { // the first layer has the sums
			m.partner[g.Inputs+k] = graph.Value(c.Base)
		}
		for i := 0; i < len(g.Layers) && ctx.Err() == nil && m.work < mostSearch; i++ {
			if start := g.Start(i); slices.Contains(m.needed[start:g.Start(i+1)], true) {
				m.layer(i, start)
			}
		}
		work.Of(ctx).Add(work.Amount(weightWork * m.work))
		if ctx.Err() != nil || m.work >= mostSearch {
			break
		}
		if m.neurons > 0 && slices.Contains(m.compares, true) && (m.cancels || !within) {
			m.Apart = m.apart / (m.size + math.SmallestNonzeroFloat64)
			return m.Matching
		}
	}
	return nil
}

func (m *Matching) hasPartner(v graph.Value) bool { return m.partner[v] != v }

// rowOf finds the row that computes a value. The layer is nil if that is not affine.
func (m *Matching) rowOf(v graph.Value) (r *rows, row int) {
	layer := m.LayerOf(v)
	if layer < 0 {
		return nil, 0
	}
	return m.layers[layer], int(v - m.Start(layer))
}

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
	onPartners := func(op operation) operation {
		if op.a = m.partner[op.a]; op.b != none {
			op.b = m.partner[op.b]
		}
		return op
	}
	for j := range n {
		if op := of(j); m.needed[start+graph.Value(j)] && op == onPartners(op) {
			if _, known := m.byOperation[op]; !known {
				m.byOperation[op] = start + graph.Value(j)
			}
		}
	}
	for j := range n {
		v := start + graph.Value(j)
		if partner, ok := m.byOperation[onPartners(of(j))]; ok && partner != v && m.needed[v] {
			m.partner[v] = partner
			m.neurons++
		}
	}
}

// candidate is a value with the nearest one before it.
type candidate struct {
	v, partner graph.Value
	distance   float64
}

// Distances are squared, and relative. Unrelated rows have about 2.
const (
	farthest       = 0.15
	farthestWithin = 0.04
	ofBias         = 0.03 // the most that the biases add
)

// affine matches the rows of a layer, the nearest first. It does so only if a good part of them have a partner.
func (m *matcher) affine(layer int, r *rows) {
	m.layers[layer] = r
	start, last := m.Start(layer), layer == len(m.Layers)-1
	var candidates []candidate
	searched := 0
	for row := 0; row < r.Len() && m.work < mostSearch; row++ {
		v := start + graph.Value(row)
		if !m.needed[v] || m.hasPartner(v) {
			continue
		}
		mass, twinned := m.load(r, row)
		if cancels := twinned && m.mass() < mass/2; cancels || last {
			m.compares[v], m.cancels = twinned, m.cancels || cancels
			continue
		}
		if c := m.nearest(v, start); c.distance < farthest {
			candidates = append(candidates, c)
		}
		searched++
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.distance, b.distance) })
	isPartner := map[graph.Value]bool{}
	for _, c := range candidates {
		if c.distance > 0 && 3*len(candidates) < searched {
			break
		}
		if !isPartner[c.v] && !m.hasPartner(c.partner) {
			m.partner[c.v], isPartner[c.partner] = c.partner, true
			mass, _ := m.load(r, int(c.v-start))
			m.each(c.partner, func(col graph.Value, w float64) { m.row.add(col, -w) })
			m.apart, m.size = m.apart+m.mass(), m.size+mass
		}
	}
}

// load puts a row into m.row, scaled and on the partners of what it reads. It returns the sum of the magnitudes of its
// weights, and whether it reads a value that has a partner.
func (m *matcher) load(r *rows, row int) (mass float64, twinned bool) {
	m.row.reset()
	r.each(row, func(col graph.Value, w float64) {
		w *= m.scales.of(m.partner[col])
		m.row.add(m.partner[col], w)
		mass += math.Abs(w)
		twinned = twinned || m.hasPartner(col)
		m.work++
	})
	return mass, twinned
}

// mass is the sum of the magnitudes in m.row.
func (m *matcher) mass() (sum float64) {
	for _, col := range m.row.cols {
		sum += math.Abs(m.row.weights[col])
	}
	return sum
}

// each visits the weights of a value as load has them. A value that is no row counts as 1 times itself.
func (m *matcher) each(v graph.Value, visit func(col graph.Value, w float64)) (bias float64) {
	r, row := m.rowOf(v)
	if r == nil {
		visit(v, m.scales.of(v))
		return 0
	}
	r.each(row, func(col graph.Value, w float64) {
		visit(m.partner[col], w*m.scales.of(m.partner[col]))
		m.work++
	})
	return r.Bias[row]
}

// nearest finds the candidate for the value in m.row, whose layer begins at start, and enters that value in the index.
func (m *matcher) nearest(v, start graph.Value) candidate {
	best := candidate{v, v, math.Inf(1)}
	r, row := m.rowOf(v)
	columns := m.row.heaviest(heaviest)
	var others []graph.Value
	for _, col := range columns {
		others = append(others, m.byColumn[col]...)
	}
	slices.Sort(others)
	others = slices.Compact(others)
	if len(columns) > 1 && int(columns[0]) < m.Inputs && m.mass() < (1+farthest)*math.Abs(m.row.weights[columns[0]]) {
		others = append(others, columns[0]) // an input plus a perturbation
	}
	for _, other := range others {
		if m.hasPartner(other) {
			continue
		}
		d := m.distance(other, r.Bias[row])
		if d < best.distance && (other < start || d == 0 || m.Within && d < farthestWithin) {
			best = candidate{v, other, d}
		}
	}
	for _, col := range columns {
		if best.distance > 0 {
			m.byColumn[col] = append(m.byColumn[col], v)
		}
	}
	return best
}

// distance compares a value with m.row. A weight that only one of them has counts little: the other may be pruned,
// or read an input of its own.
func (m *matcher) distance(v graph.Value, bias float64) float64 {
	const missing = 0.2
	var differ, common, all, shared, own float64
	shift := bias - m.each(v, func(col graph.Value, w float64) {
		if ours := m.row.weights[col]; ours != 0 {
			differ, common, shared = differ+(ours-w)*(ours-w), common+w*w, shared+ours*ours
		}
		all += w * w
	})
	for _, col := range m.row.cols {
		own += m.row.weights[col] * m.row.weights[col]
	}
	lacking := max(1-common/all, 1-shared/own)
	if lacking < 1e-12 { // the sums were only in another order
		lacking = 0
	}
	return differ/common + missing*lacking + ofBias*shift*shift/(shift*shift+all)
}

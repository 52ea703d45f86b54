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
	scales            scales
	byOperation       map[operation]graph.Value
	byColumn          map[graph.Value][]graph.Value // the rows that have a column among their heaviest
	row               *vector
	visited, searched int     // weights, in reading rows and in comparing them
	neurons           int     // that have a partner
	cancels           bool    // whether twins cancel in some row
	apart, size       float64 // of the weights of partners, summed
}

// operation is a function of a value, or the product of two.
type operation struct {
	f    relax.Func
	a, b graph.Value
}

const (
	weightWork = 10      // for each weight that is visited
	mostSearch = 1 << 26 // weights compared
	heaviest   = 3       // columns by which a row is found
)

// Match returns nil unless some neurons have a partner in a box, and the outputs depend on both.
//
// With few inputs, some rows of one layer are near each other by chance, and matching those would hide a second copy
// of the layer. So near rows within a layer count only if there is no other match, if they cancel, and if the
// caller finds them likely.
func Match(ctx context.Context, g *Rebased, box spec.Box, likely bool) *Matching {
	for _, within := range [...]bool{false, true} {
		if within && !likely {
			break
		}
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
		for i := 0; i < len(g.Layers) && ctx.Err() == nil; i++ {
			if start := g.Start(i); slices.Contains(m.needed[start:g.Start(i+1)], true) {
				m.layer(i, start)
			}
		}
		work.Of(ctx).Add(work.Amount(weightWork*m.visited + weightWork/2*m.searched))
		if ctx.Err() == nil && m.neurons > 0 && slices.Contains(m.compares, true) && (m.cancels || !within) {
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

// affine matches the rows of a layer, the nearest first. It does so only if a good part of them have a partner,
// and tries a few rows of a large layer first.
func (m *matcher) affine(layer int, r *rows) {
	m.layers[layer] = r
	open := m.index(layer, r)
	const trials = 16
	if found := 0; len(open) > 4*trials {
		for k := 0; k < trials && found < 2; k++ {
			if m.nearest(open[(2*k+1)*len(open)/(2*trials)]).distance < farthest {
				found++
			}
		}
		if found < 2 {
			return
		}
	}
	var candidates []candidate
	for _, v := range open {
		if c := m.nearest(v); c.distance < farthest {
			candidates = append(candidates, c)
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.distance, b.distance) })
	isPartner := map[graph.Value]bool{}
	for _, c := range candidates {
		if c.distance > 0 && 3*len(candidates) < len(open) {
			break
		}
		if !isPartner[c.v] && !m.hasPartner(c.partner) {
			m.partner[c.v], isPartner[c.partner] = c.partner, true
			m.row.reset()
			mass, _ := m.add(c.v, 1)
			m.add(c.partner, -1)
			m.apart, m.size = m.apart+m.row.mass(), m.size+mass
		}
	}
}

// index enters the rows of a layer under their heaviest columns, and returns them. It leaves out those that compare.
func (m *matcher) index(layer int, r *rows) (open []graph.Value) {
	for _, v := range graph.Span(m.Start(layer), r.Len()) {
		if !m.needed[v] || m.hasPartner(v) {
			continue
		}
		m.row.reset()
		mass, twinned := m.add(v, 1)
		if cancels := twinned && m.row.mass() < mass/2; cancels || layer == len(m.Layers)-1 {
			m.compares[v], m.cancels = twinned, m.cancels || cancels
			continue
		}
		for _, col := range m.row.heaviest(heaviest) {
			m.byColumn[col] = append(m.byColumn[col], v)
		}
		open = append(open, v)
	}
	return open
}

// terms returns the weights and the bias of a value. One that is no row counts as 1 times itself.
func (m *matcher) terms(v graph.Value) ([]graph.Run, float64) {
	if r, row := m.rowOf(v); r != nil {
		return r.runs[row], r.Bias[row]
	}
	return []graph.Run{{Cols: []graph.Value{v}, Weights: []float64{1}}}, 0
}

// add adds a multiple of a value's weights to m.row, scaled and on the partners of what it reads. It returns the sum of
// their magnitudes, and whether the value reads one that has a partner.
func (m *matcher) add(v graph.Value, times float64) (mass float64, twinned bool) {
	runs, _ := m.terms(v)
	for _, run := range runs {
		for j, col := range run.Cols {
			if w := times * run.Weights[j] * m.scales.of(m.partner[col]); w != 0 {
				m.row.add(m.partner[col], w)
				mass, twinned = mass+math.Abs(w), twinned || m.hasPartner(col)
			}
		}
		m.visited += len(run.Cols)
	}
	return mass, twinned
}

// nearest finds the candidate for a row.
func (m *matcher) nearest(v graph.Value) candidate {
	best := candidate{v, v, farthest}
	if m.searched > mostSearch {
		return best
	}
	m.row.reset()
	mass, _ := m.add(v, 1)
	_, bias := m.terms(v)
	columns := m.row.heaviest(heaviest)
	var others []graph.Value
	for _, col := range columns {
		others = append(others, m.byColumn[col]...)
	}
	slices.Sort(others)
	if len(columns) > 1 && int(columns[0]) < m.Inputs && mass < (1+farthest)*math.Abs(m.row.weights[columns[0]]) {
		others = append(others, columns[0]) // an input plus a perturbation
	}
	start, squares := m.Start(m.LayerOf(v)), m.row.squares()
	for _, other := range slices.Compact(others) {
		limit := best.distance
		switch {
		case limit == 0:
			return best
		case other >= v || m.hasPartner(other):
			continue
		case other >= start && m.Within:
			limit = min(limit, farthestWithin)
		case other >= start:
			limit = min(limit, 1e-30)
		}
		if d := m.distance(other, bias, squares, limit); d < limit {
			best = candidate{v, other, d}
		}
	}
	return best
}

// distance compares a value with m.row, which has that bias and sum of squares. It gives up once the result is
// plainly beyond a limit. A weight that only one of them has counts little: the other may be pruned, or read an input
// of its own.
func (m *matcher) distance(v graph.Value, bias, squares, limit float64) float64 {
	const missing = 0.2
	var differ, common, all, shared float64
	runs, theirBias := m.terms(v)
	for _, run := range runs {
		for j, col := range run.Cols {
			w, ours := run.Weights[j]*m.scales.of(m.partner[col]), m.row.weights[m.partner[col]]
			if all += w * w; w != 0 && ours != 0 {
				differ, common, shared = differ+(ours-w)*(ours-w), common+w*w, shared+ours*ours
			}
			if m.searched++; differ > 2*limit*squares {
				return math.Inf(1)
			}
		}
	}
	lacking, shift := max(1-common/all, 1-shared/squares), (bias-theirBias)*(bias-theirBias)
	if lacking < 1e-12 { // the sums were only in another order
		lacking = 0
	}
	return differ/common + missing*lacking + ofBias*shift/(shift+all)
}

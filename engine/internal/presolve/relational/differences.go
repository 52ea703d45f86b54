package relational

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Relaxed one by one, each of two twins loses its whole range, although their results differ by next to
// nothing. So each value that has a partner is written as that partner plus a difference δ. For an affine row
// and its partner, which read y + δ₂ and y + δ₁,
//
//	δ = W₂·δ₂ - W₁·δ₁ + (W₂-W₁)·y + b₂ - b₁,
//
// and for a function f(z+δ) - f(z) = θ·δ, where θ is a slope of f between z and z+δ. The graph holds
// that freedom as the error of a bias. It therefore encloses the true one, and serves only to refute.

// none stands for a value that is absent, or for a difference that is exactly 0.
const none graph.Value = -1

// Known is what holds of the matched graph in the box at hand. Each list has a number for each value.
type Known struct {
	Size  []float64 // bounds its magnitude
	Reach []float64 // bounds its distance from its partner; may be nil
	// Extreme asks only that the graph reach the extremes of each output by itself, rather than all
	// that the outputs can be together. It needs Reach, and is ignored unless Linear would hold.
	//
	// With the other slopes fixed, an output is linear in the θ of each ReLU, and so is largest where
	// each is 0 or 1. θ may then be a step of z, with Reach as its error, and one split settles it.
	Extreme bool
}

// Differences is the graph that encloses a matched one.
type Differences struct {
	*graph.Graph
	// Linear says that no function or product reads a difference, but as the δ of θ·δ.
	Linear bool
	// Smooth says that the graph gains from Known.Reach even unless Extreme is set.
	Smooth bool
	// Arguments lists the values of the matched graph whose Reach is of use, and Gaps their differences.
	Arguments, Gaps []graph.Value
}

type differ struct {
	Differences
	Known
	m       *Matching
	moved   graph.Numbering // what stands for each value of the matched graph
	delta   []graph.Value
	tainted []bool // whether moved depends on a difference
	zero    graph.Value
	row     *vector
}

// Differences returns nil if an error that it needs has no finite bound.
func (m *Matching) Differences(known Known) *Differences {
	d := &differ{
		Differences: Differences{Graph: m.Rewritten(), Linear: true}, Known: known, m: m,
		moved: graph.Span(0, m.Len()), delta: slices.Repeat([]graph.Value{none}, m.Len()), tainted: make([]bool, m.Len()), row: newVector(m.Len()),
	}
	d.zero = d.Add(&graph.Affine{Bias: []float64{0}})[0]
	for i := range m.Layers {
		if slices.Contains(m.needed[m.Start(i):m.Start(i+1)], true) && !d.layer(i) {
			return nil
		}
	}
	if known.Extreme && !d.Linear {
		known.Extreme = false
		return m.Differences(known)
	}
	d.Outputs = d.moved.Of(m.Outputs)
	return &d.Differences
}

func (d *differ) layer(i int) (finite bool) {
	start, layer := d.m.Start(i), d.m.Layers[i]
	d.follow(start, layer)
	switch l := layer.(type) {
	case *graph.Affine:
		finite = d.affine(start, d.m.layers[i])
	case *graph.Apply:
		finite = d.apply(start, l)
	case *graph.Product:
		finite = true
		d.subtract(d.differing(start, l.A, l.B))
	}
	for v := start; v < start+graph.Value(layer.Len()); v++ {
		if d.m.hasPartner(v) && d.delta[v] == none {
			d.moved[v], d.tainted[v] = d.moved[d.m.partner[v]], d.tainted[d.m.partner[v]]
		}
	}
	return finite
}

// follow repeats a layer on what now stands for its operands, if that has changed.
func (d *differ) follow(start graph.Value, layer graph.Layer) {
	changed, tainted := false, false
	graph.Operands(layer, func(v graph.Value) {
		changed = changed || d.moved[v] != v
		tainted = tainted || d.tainted[v]
	})
	if !changed {
		return
	}
	if _, affine := layer.(*graph.Affine); tainted && !affine {
		d.Linear = false
	}
	for j, v := range d.Add(d.moved.Layer(layer)) {
		d.moved[start+graph.Value(j)], d.tainted[start+graph.Value(j)] = v, tainted
	}
}

// affine adds the difference of each row that has a partner. A row that compares the copies is its
// own difference from nothing.
func (d *differ) affine(start graph.Value, r *rows) (finite bool) {
	out := &graph.Affine{Bias: make([]float64, r.Len()), BiasErr: make([]float64, r.Len())}
	residues := blocker{layer: out, shared: map[string]*graph.Weights{}}
	differs := make([]bool, r.Len())
	for _, row := range r.order() {
		if v := start + graph.Value(row); d.m.hasPartner(v) || d.m.compares[v] {
			differs[row] = d.residue(&residues, r, row, d.m.partner[v]) || d.m.compares[v]
		}
	}
	if !slices.Contains(differs, true) {
		return true
	}
	residues.flush()
	for _, b := range r.Blocks {
		if slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return d.delta[v] != none }) {
			out.Blocks = append(out.Blocks, graph.Block{Rows: b.Rows, Cols: d.deltas(b.Cols), W: b.W})
		}
	}
	for _, e := range r.Entries {
		if d.delta[e.Col] != none {
			out.Entries = append(out.Entries, graph.Entry{Row: e.Row, Col: d.delta[e.Col], W: e.W})
		}
	}
	for row, result := range d.Add(out) {
		if v := start + graph.Value(row); d.m.compares[v] {
			d.moved[v], d.tainted[v] = result, true
		} else if differs[row] {
			d.delta[v] = result
		}
	}
	return !slices.ContainsFunc(out.BiasErr, func(err float64) bool { return !(err < math.Inf(1)) })
}

// residue adds a row less its partner, if that is another, but for the row's own weights on differences. The errors
// of both go into the bias. It reports whether the difference can be other than 0.
func (d *differ) residue(to *blocker, r *rows, row int32, partner graph.Value) (differs bool) {
	var err float64
	terms := 0
	d.row.reset()
	add := func(col graph.Value, w float64) {
		if rounded := d.row.add(col, w); rounded != 0 {
			err += rounded * d.Size[col]
		}
		terms++
	}
	take := func(r *rows, from int, sign float64) {
		r.each(from, func(col graph.Value, w float64) {
			add(d.m.partner[col], sign*w)
			if r.WeightErr != 0 {
				err += r.WeightErr*math.Abs(w)*d.Size[col] + 1e-300
			}
			if differs = differs || d.delta[col] != none; sign < 0 && d.delta[col] != none {
				to.layer.Entries = append(to.layer.Entries, graph.Entry{Row: row, Col: d.delta[col], W: -w})
			}
		})
		err += graph.SumErr(to.layer.Bias[row], sign*r.Bias[from])
		to.layer.Bias[row] += sign * r.Bias[from]
		if r.BiasErr != nil {
			err += r.BiasErr[from]
		}
	}
	take(r, int(row), 1)
	if other, from := d.m.rowOf(partner); other == nil {
		add(partner, -1)
	} else if !d.m.compares[partner] {
		take(other, from, -1)
	}
	to.layer.BiasErr[row] = err * (1 + float64(2*terms+8)*0x1p-51)

	var cols []graph.Value
	var weights []float64
	nonzero := 0
	for _, col := range d.row.cols {
		if d.row.weights[col] != 0 {
			nonzero++
		}
	}
	dense := 2*nonzero > len(d.row.cols) // then its zeros stay, so that it shares a block
	for _, col := range d.row.cols {
		if w := d.row.weights[col]; w != 0 || dense {
			cols, weights = append(cols, d.moved[col]), append(weights, w)
		}
	}
	to.add(row, cols, weights)
	return differs || nonzero > 0 || err != 0 || to.layer.Bias[row] != 0
}

func (d *differ) deltas(values []graph.Value) []graph.Value {
	deltas := make([]graph.Value, len(values))
	for i, v := range values {
		if deltas[i] = d.delta[v]; deltas[i] == none {
			deltas[i] = d.zero
		}
	}
	return deltas
}

// differing lists the results of a layer that have a partner, and an operand with a difference.
func (d *differ) differing(start graph.Value, a, b []graph.Value) (results []graph.Value) {
	for j := range a {
		if v := start + graph.Value(j); d.m.hasPartner(v) && (d.delta[a[j]] != none || d.delta[b[j]] != none) {
			results = append(results, v)
		}
	}
	return results
}

func (d *differ) partners(values []graph.Value) []graph.Value {
	partners := make([]graph.Value, len(values))
	for i, v := range values {
		partners[i] = d.moved[d.m.partner[v]]
	}
	return partners
}

// subtract gives some values their differences in the plain way, which gains nothing.
func (d *differ) subtract(values []graph.Value) {
	if len(values) > 0 {
		d.set(values, d.Add(graph.Sum([]float64{1, -1}, d.moved.Of(values), d.partners(values))))
	}
}

func (d *differ) set(values, deltas []graph.Value) {
	for i, v := range values {
		d.delta[v] = deltas[i]
	}
}

func (d *differ) apply(start graph.Value, l *graph.Apply) (finite bool) {
	results := d.differing(start, l.In, l.In)
	if len(results) == 0 {
		return true
	}
	arguments := make([]graph.Value, len(results))
	for i, v := range results {
		arguments[i] = l.In[v-start]
	}
	z, deltas := d.partners(arguments), d.deltas(arguments)
	slope, smooth := slopes[l.F]
	var theta []graph.Value
	switch {
	case l.F.Kind == relax.ReLU && !d.Extreme:
		theta = d.gate(z, deltas)
	case l.F.Kind == relax.ReLU || smooth:
		between := d.between(z, arguments)
		if between == nil {
			return false
		}
		if d.Smooth = d.Smooth || smooth; !smooth {
			slope = of(relax.Step)
		}
		theta = slope(d.Graph, between)
	default:
		d.subtract(results)
		return true
	}
	d.Arguments, d.Gaps = append(d.Arguments, arguments...), append(d.Gaps, deltas...)
	d.set(results, d.Add(&graph.Product{A: theta, B: deltas}))
	return true
}

// gate is θ for a ReLU: 1 if both copies are active, 0 if neither is, and between otherwise. That is
// 2·(s₁+s₂) - 3/2 ± 1/2 for the two steps s, clipped to [0, 1].
func (d *differ) gate(z, deltas []graph.Value) []graph.Value {
	first := of(relax.Step)(d.Graph, z)
	second := of(relax.Step)(d.Graph, d.Add(graph.Sum([]float64{1, 1}, z, deltas)))
	sum := graph.Sum([]float64{2, 2}, first, second)
	sum.Bias, sum.BiasErr = slices.Repeat([]float64{-1.5}, len(z)), slices.Repeat([]float64{0.5}, len(z))
	return of(relax.Gate)(d.Graph, d.Add(sum))
}

// between is any point from each z to the argument whose partner it is, and a little beyond.
func (d *differ) between(z, arguments []graph.Value) []graph.Value {
	point := graph.Sum([]float64{1}, z)
	for _, v := range arguments {
		reach := d.Size[v] + d.Size[d.m.partner[v]]
		if d.Reach != nil {
			reach = min(reach, d.Reach[v])
		}
		if !(reach < math.Inf(1)) {
			return nil
		}
		point.BiasErr = append(point.BiasErr, reach*(1+0x1p-40)+1e-200)
	}
	return d.Add(point)
}

// formula adds the layers that compute a function of some values.
type formula func(g *graph.Graph, z []graph.Value) []graph.Value

func of(kind relax.Kind) formula {
	return func(g *graph.Graph, z []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: z})
	}
}

// bell is height·(1 - tanh²(scale·z)).
func bell(height, scale float64) formula {
	return func(g *graph.Graph, z []graph.Value) []graph.Value {
		tanh := of(relax.Tanh)(g, g.Add(graph.Sum([]float64{scale}, z)))
		sum := graph.Sum([]float64{-height}, g.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: tanh}))
		sum.Bias = slices.Repeat([]float64{height}, len(z))
		return g.Add(sum)
	}
}

// slopes holds the derivatives of the smooth activations.
var slopes = map[relax.Func]formula{
	{Kind: relax.Tanh}:          bell(1, 1),
	{Kind: relax.Sigmoid}:       bell(0.25, 0.5),
	{Kind: relax.Softplus}:      of(relax.Sigmoid),
	{Kind: relax.Elu, Param: 1}: of(relax.Decay),
	{Kind: relax.Sin}:           of(relax.Cos),
}

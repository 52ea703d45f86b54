package plan

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// Compile lays out what the outputs of g depend on. It also returns the row of each value, or -1;
// an activation's row holds the bounds of its argument. The only error is the context's.
func Compile[T cpu.Float](ctx context.Context, g *graph.Graph) (*Plan[T], []int32, error) {
	g = withOutputLayer(g)
	uses, live := g.Uses()
	c := &compiler[T]{Plan: &Plan[T]{}, task: work.Of(ctx), graph: g, row: slices.Repeat([]int32{-1}, g.Len())}
	for i, layer := range g.Layers { // in the order that they are read, which keeps a pixel's channels together
		if live[i] {
			graph.Operands(layer, func(v graph.Value) {
				if int(v) < g.Inputs && c.row[v] < 0 {
					c.row[v], c.Inputs = int32(len(c.Inputs)), append(c.Inputs, int(v))
				}
			})
		}
	}
	c.reserve(live)
	c.add(Layer[T]{Kind: Input}, len(c.Inputs), Slice{}, 0)

	for i, layer := range g.Layers {
		if err := ctx.Err(); err != nil {
			return nil, nil, err
		}
		if !live[i] {
			continue
		}
		rows := c.row[g.Start(i):g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			copy(rows, c.affine(l, i == len(g.Layers)-1))
			c.noteMaxima(i, rows)
		case *graph.Apply:
			c.apply(l, uses, rows)
		case *graph.Product:
			c.product(l)
			copy(rows, c.Full[c.Top()].Rows)
		}
	}
	c.pairKinks(live)
	c.finish()
	return c.Plan, c.row, nil
}

// withOutputLayer makes the outputs, in order, the last layer of the graph, and that layer affine. A convolution
// is not left as that layer, since in the order of its outputs a pixel's channels lie far apart.
func withOutputLayer(g *graph.Graph) *graph.Graph {
	last := len(g.Layers) - 1
	if last >= 0 && g.Layers[last].Len() == len(g.Outputs) {
		a, inOrder := g.Layers[last].(*graph.Affine)
		inOrder = inOrder && !sharesWeights(a)
		for i, v := range g.Outputs {
			inOrder = inOrder && v == g.Start(last)+graph.Value(i)
		}
		if inOrder {
			return g
		}
	}
	g = g.Rewritten()
	g.Outputs = g.Add(identity(g.Outputs))
	return g
}

func sharesWeights(a *graph.Affine) bool {
	seen := map[*graph.Weights]bool{}
	for _, b := range a.Blocks {
		if seen[b.W] {
			return true
		}
		seen[b.W] = true
	}
	return false
}

func identity(values []graph.Value) *graph.Affine { return graph.Sum([]float64{1}, values) }

type compiler[T cpu.Float] struct {
	*Plan[T]
	task      *work.Task
	graph     *graph.Graph
	row       []int32   // of each value
	layer     []int32   // of each row
	weightErr []float64 // of each layer
}

// reserve makes room for the rows of the inputs and of the live layers, other than copies.
func (c *compiler[T]) reserve(live []bool) {
	rows := len(c.Inputs)
	for i, layer := range c.graph.Layers {
		if _, shared := layer.(*graph.Apply); live[i] && !shared {
			rows += layer.Len()
		}
	}
	c.layer, c.Bias, c.Noise, c.Factor = cpu.NewVector[int32](rows)[:0], cpu.NewVector[T](rows)[:0], cpu.NewVector[T](rows)[:0], make([]bool, 0, rows)
}

func (c *compiler[T]) add(l Layer[T], rows int, s Slice, weightErr float64) {
	l.Start = int32(len(c.layer))
	l.End = l.Start + int32(rows)
	s.Rows = make([]int32, rows)
	for i := range s.Rows {
		s.Rows[i] = l.Start + int32(i)
		c.layer = append(c.layer, int32(len(c.Layers)))
	}
	c.Layers, c.Full, c.weightErr = append(c.Layers, l), append(c.Full, s), append(c.weightErr, weightErr)
	c.Bias, c.Noise = append(c.Bias, make([]T, rows)...), append(c.Noise, make([]T, rows)...)
	c.Factor = append(c.Factor, make([]bool, rows)...)
}

// arrange gives each result of a layer its row. Results that read the same rows stand together:
// those of a block, and otherwise in the order of what they read. That suits the caches.
func (c *compiler[T]) arrange(a *graph.Affine, inOrder bool) []int32 {
	rows, next := slices.Repeat([]int32{-1}, a.Len()), int32(len(c.layer))
	place := func(result int32) {
		if rows[result] < 0 {
			rows[result], next = next, next+1
		}
	}
	if !inOrder {
		for _, b := range a.Blocks {
			for _, result := range b.Rows {
				place(result)
			}
		}
		reads := make([]uint64, 0, a.Len())
		for i, e := range a.Entries {
			if rows[e.Row] < 0 && (i == 0 || a.Entries[i-1].Row != e.Row) {
				reads = append(reads, uint64(c.row[e.Col])<<32|uint64(e.Row))
			}
		}
		slices.Sort(reads)
		for _, read := range reads {
			place(int32(uint32(read)))
		}
	}
	for result := range rows {
		place(int32(result))
	}
	return rows
}

// affine adds a layer, and returns the row of each result.
func (c *compiler[T]) affine(a *graph.Affine, inOrder bool) []int32 {
	rows := c.arrange(a, inOrder)
	layouts, size := c.layOut(a.Blocks, len(a.Entries))
	if size > math.MaxInt32 { // the assembly would read out of bounds
		panic("plan: a layer's weights are too many for the offsets that the kernels take")
	}
	weights := cpu.NewVector[T](size)
	c.store(weights, layouts)
	var s Slice
	additions := make([]int32, a.Len())
	for _, b := range a.Blocks {
		taps := make([]cpu.Tap, 0, len(b.Rows)+len(b.Cols))
		l := layouts[b.W]
		for i, row := range b.Rows {
			taps = append(taps, cpu.Tap{Row: rows[row], W: int32(l.start + i*b.W.Whole().Cols)})
			additions[row] += int32(cpu.Runs(len(b.Cols)))
		}
		for _, col := range l.columns {
			taps = append(taps, cpu.Tap{Row: c.row[b.Cols[col]], W: l.places[b.W.Column(int(col))]})
		}
		slices.SortFunc(taps[:len(b.Rows)], func(a, b cpu.Tap) int { return int(a.Row - b.Row) })
		if len(b.Rows) > 0 {
			s.Blocks = append(s.Blocks, Block{Outs: taps[:len(b.Rows)], Ins: taps[len(b.Rows):]})
		}
	}
	orderBlocks(s.Blocks)
	for i, e := range a.Entries {
		weights[i] = weight[T](e.W)
		additions[e.Row]++
	}
	s.Entries = c.links(a, rows)
	c.add(Layer[T]{Kind: Linear, Weights: weights}, a.Len(), s, a.WeightErr)
	for i, b := range a.Bias {
		noise := gamma[T](max(Chunk, additions[i]))*math.Abs(b) + Tiny[T]()
		if a.BiasErr != nil {
			noise += a.BiasErr[i] * (1 + gamma[T](additions[i]))
		}
		c.Bias[rows[i]], c.Noise[rows[i]] = T(b), Up[T](noise)
	}
	return rows
}

// noteMaxima marks the layer just added, which holds a layer of the graph in some rows, if that is one of maxima.
func (c *compiler[T]) noteMaxima(layer int, rows []int32) {
	m, ok := c.graph.Maximum(layer)
	if !ok || m.Smooth || m.Sign < 0 {
		return
	}
	l := &c.Layers[c.Top()]
	l.Maxima = make([]Maximum, len(rows))
	for i, row := range rows {
		l.Maxima[row-l.Start] = Maximum{c.row[m.X[i]], c.row[m.Y[i]], c.row[int(c.graph.Start(layer-1))+i]}
	}
}

// links lists the entries of the layer that is being added, whose results have some rows. It sorts them by counting.
func (c *compiler[T]) links(a *graph.Affine, rows []int32) []cpu.Link {
	if len(a.Entries) == 0 {
		return nil
	}
	sorted, before, start := cpu.NewVector[cpu.Link](len(a.Entries)), make([]int32, len(rows)+1), int32(len(c.layer))
	for _, e := range a.Entries {
		before[rows[e.Row]-start+1]++
	}
	for i := range rows {
		before[i+1] += before[i]
	}
	for i, e := range a.Entries {
		row := rows[e.Row]
		sorted[before[row-start]] = cpu.Link{Row: row, A: c.row[e.Col], B: int32(i)}
		before[row-start]++
	}
	return sorted
}

// weight makes a huge weight infinite, since it could magnify an underflow past Tiny.
func weight[T cpu.Float](w float64) T {
	if math.Abs(w) >= Huge[T]() {
		return T(math.Inf(1))
	}
	return T(w)
}

// apply sets the rows of an activation's results. It goes on the affine layer that feeds it if
// nothing else reads that layer, and otherwise on a layer of its own.
func (c *compiler[T]) apply(l *graph.Apply, uses, rows []int32) {
	k := int(c.layer[c.row[l.In[0]]])
	within := c.Layers[k].Kind == Linear && !slices.ContainsFunc(l.In, func(v graph.Value) bool { return int(c.layer[c.row[v]]) != k })
	alone := within && int(c.Layers[k].End-c.Layers[k].Start) == len(l.In) && !slices.ContainsFunc(l.In, func(v graph.Value) bool { return uses[v] != 1 })
	first := within && !alone // and reads only inputs: then a copy keeps the first layer's MIP direct
	if first {
		graph.Operands(c.graph.Layers[c.graph.LayerOf(l.In[0])], func(v graph.Value) { first = first && int(v) < c.graph.Inputs })
	}
	switch {
	case alone:
		for i, v := range l.In {
			rows[i] = c.row[v]
		}
	case first:
		source := c.graph.LayerOf(l.In[0])
		copied := c.affine(c.graph.Layers[source].(*graph.Affine), false)
		for i, v := range l.In {
			rows[i] = copied[v-c.graph.Start(source)]
		}
	default:
		copy(rows, c.affine(identity(l.In), false))
	}
	k = int(c.layer[rows[0]])
	c.Layers[k].Kind, c.Layers[k].F = Curve, l.F
	if l.F.Kind == relax.ReLU {
		c.Layers[k].Kind = ReLU
	}
}

// product copies any operand that is an activation's result, since it needs bounds of its own.
func (c *compiler[T]) product(l *graph.Product) {
	var copied []graph.Value
	copies := map[int32]int32{}
	operand := func(v graph.Value) int32 {
		row := c.row[v]
		if kind := c.Layers[c.layer[row]].Kind; kind != ReLU && kind != Curve {
			return row
		}
		if _, ok := copies[row]; !ok {
			copies[row] = int32(len(c.layer) + len(copied))
			copied = append(copied, v)
		}
		return copies[row]
	}
	links := make([]cpu.Link, l.Len())
	for i := range links {
		links[i].A, links[i].B = operand(l.A[i]), operand(l.B[i])
	}
	if len(copied) > 0 {
		other := func(v graph.Value) bool { return c.Layers[c.layer[c.row[v]]].F != relax.ReLUSlope }
		c.affine(identity(copied), true)
		c.Layers[c.Top()].OfSlopes = !slices.ContainsFunc(copied, other)
	}
	for i := range links {
		links[i].Row = int32(len(c.layer) + i)
		c.Factor[links[i].A], c.Factor[links[i].B] = true, true
	}
	c.add(Layer[T]{Kind: Product, Switches: c.switches(l.A)}, len(links), Slice{Products: links}, 0)
}

// gamma bounds the relative error of a sum of n products, with room for a few more operations:
// converting a weight, and computing the allowance itself.
func gamma[T cpu.Float](n int32) float64 {
	nu := float64(n+10) * Unit[T]()
	if nu > 0.1 {
		return math.Inf(1)
	}
	return nu / (1 - 3*nu)
}

// finish works out each layer's depth and rounding, and narrows the view to what is needed.
func (c *compiler[T]) finish() {
	// Each count is the most roundings that a term of the row's sum can pass through.
	type count struct{ longest, parts int32 }
	var in []count // of one layer
	out := make([]count, c.Rows())
	note := func(n *count, terms int) {
		n.longest = max(n.longest, int32(terms))
		n.parts += int32(cpu.Runs(terms))
	}
	forward, weightErr := make([]float64, len(c.Layers)), make([]float64, len(c.Layers))
	for k := range c.Layers {
		l, s, sources := &c.Layers[k], c.Full[k], map[int32]bool{}
		in = append(in[:0], make([]count, l.End-l.Start)...)
		last := int32(-1)
		read := func(row int32, terms int) {
			if note(&out[row], terms); c.layer[row] != last {
				last = c.layer[row]
				sources[last] = true
			}
		}
		for _, b := range s.Blocks {
			for _, t := range b.Outs {
				note(&in[t.Row-l.Start], len(b.Ins))
			}
			for _, t := range b.Ins {
				read(t.Row, len(b.Outs))
			}
		}
		for _, e := range s.Entries {
			note(&in[e.Row-l.Start], 1)
			read(e.A, 1)
		}
		for _, e := range s.Products {
			read(e.A, 1)
			read(e.B, 1)
		}
		for _, m := range l.Maxima { // a view may read it in place of the difference
			read(m.X, 1)
		}
		var most int32
		for _, n := range in {
			most = max(most, n.longest+n.parts)
		}
		l.Gated = k > 0
		for j := range sources {
			l.Gated = l.Gated && (c.Layers[j].Gated || c.Layers[j].Threshold())
			forward[j], weightErr[j] = max(forward[j], gamma[T](most)), max(weightErr[j], c.weightErr[k])
			depth := c.Layers[j].Depth
			if c.Layers[j].Kind > Linear {
				depth++
			}
			l.Depth = max(l.Depth, depth)
		}
	}
	for k := range c.Layers {
		l := &c.Layers[k]
		var most int32
		for _, n := range out[l.Start:l.End] {
			most = max(most, n.longest+n.parts)
		}
		// The allowances are themselves summed in T, so each is raised by that error too.
		raise := 1 + 2*max(forward[k], gamma[T](0))
		l.Forward = Up[T]((max(forward[k], gamma[T](0)) + weightErr[k]) * raise)
		l.Backward = Up[T]((gamma[T](most) + weightErr[k]) * raise)
	}
	c.Full = NewNarrower(c.Rows()).Dependencies(c.Full, c.Full[c.Top()].Rows)
}

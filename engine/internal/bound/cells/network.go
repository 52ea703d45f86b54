package cells

import (
	"context"
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Network is a graph written as tables on the cells of its inputs, and a tail. It is read-only.
type Network struct {
	branches []branch // of the tables' trees
	axes     []axis
	tables   []*table
	readers  [][]reader // of each axis
	units    []unit     // the tail, in an order in which it can be computed
	outputs  []int32    // their units
	values   []interval // the range of each value of the graph
	made     *writer    // nil unless a certificate is being recorded
}

// reader is a column of a table.
type reader struct{ table, column int32 }

// unit is a value of the tail: a function of a sum, the product of the two units in a sum, or a sum as it is.
type unit struct {
	kind     unitKind
	f        relax.Func
	constant interval
	tables   []weighted
	units    []weighted // earlier ones

	// For a certificate: the values of the graph that its sum and its result are, the place of that sum among those of
	// the units that are not products, and the sum's levels.
	argument, result graph.Value
	sum              int32
	levels           []weighted
}

type unitKind uint8

const (
	plain unitKind = iota
	applied
	multiplied
)

// weighted is a table or a unit, by its number, in a sum.
type weighted struct {
	weight interval
	of     int32
}

// Options say how a graph is written as a Network.
type Options struct {
	// Fixed reports whether an input with some range counts as a constant.
	Fixed func(lo, hi float64) bool
	// TailWeights is the most terms that the sums of the tail may have together.
	TailWeights int
	// Memory is about the most bytes that the tables may take.
	Memory int64
	// Recording says that a certificate will need to know what each table stands for.
	Recording bool
}

// New writes a graph as a Network for the inputs of a box, which may be infinite. It returns nil if a varying input reaches any
// product, or any function but a Clip, before a step, if no step reads one, if it is over a limit, or if the context ends.
func New(ctx context.Context, g *graph.Graph, box spec.Box, o Options) *Network {
	lines, ok := findLines(g, box, o.Fixed)
	if !ok {
		return nil
	}
	w := &writer{
		Options: o, graph: g, lines: lines, needed: g.Needs(g.Outputs),
		sums: make([]*sum, g.Len()), tableOf: map[tree]int32{}, placeOf: map[tree]int{},
		origins: map[tree]graph.Run{}, steps: map[graph.Value]tree{},
	}
	w.tally.Task = work.Of(ctx)
	defer w.tally.Flush()
	w.values = slices.Repeat([]interval{everything}, g.Len())
	if w.addAxes(box); !w.writeSteps(box) || !w.writeLayers(ctx) {
		return nil
	}
	for _, v := range g.Outputs {
		w.outputs = append(w.outputs, w.addUnit(unit{argument: v}, w.sumAt(v)))
	}
	if !w.fits() {
		return nil
	}
	n := w.Network
	if n.branches = w.forest.branches; o.Recording {
		n.made = w
	}
	return &n
}

// Range bounds a value of the graph by the extreme leaves of its tables.
func (n *Network) Range(v graph.Value) (lo, hi float64) { return n.values[v].lo, n.values[v].hi }

// MostlyTrees reports whether the tables that read several inputs have more leaves than the tail has weights. Otherwise
// most of the graph is in the tail, whose intervals are looser than a relaxation.
func (n *Network) MostlyTrees() bool {
	excess := 0
	for _, t := range n.tables {
		if len(t.columns) > 1 {
			excess += len(t.values)
		}
	}
	for _, u := range n.units {
		excess -= len(u.units)
	}
	return excess > 0
}

// writer makes a Network. It writes each value of the graph as a sum.
type writer struct {
	Network
	Options
	forest
	graph      *graph.Graph
	lines      []line
	needed     []bool
	sums       []*sum     // of the values that are stepped
	axisOf     []int32    // each input that has one
	identities []*sum     // each axis's input as a tree, once that is needed
	results    []interval // of each unit

	tableOf     map[tree]int32
	entries     int64 // of the tables: leaves times columns
	tailWeights int
	unstepped   bool         // whether something other than a step has read a clipped line
	placeOf     map[tree]int // among the terms of the sum that is being made

	// For a certificate: what each tree of a sum encloses, the tree of each step that reads an input, and the number of
	// units that are not products.
	origins  map[tree]graph.Run
	steps    map[graph.Value]tree
	unitSums int32
}

// sum is a constant plus some trees and some units of the tail.
type sum struct {
	constant interval
	terms    []term
	units    []weighted
	levels   []weighted // for a certificate: the trees with a single leaf, which the constant includes
}

func (w *writer) fits() bool {
	const branchBytes, entryBytes = 80, 8 // with room to grow
	return branchBytes*int64(len(w.forest.branches))+entryBytes*w.entries <= w.Memory && w.tailWeights <= w.TailWeights && !w.unstepped
}

// addAxes gives an axis to each varying input that the outputs depend on.
func (w *writer) addAxes(box spec.Box) {
	w.axisOf = make([]int32, len(box.Lower))
	for i, lo := range box.Lower {
		if w.needed[i] && w.lines[i].input != constant {
			w.axisOf[i], w.axes = int32(len(w.axes)), append(w.axes, axis{input: i, whole: closed(interval{lo, box.Upper[i]})})
		}
	}
	w.identities = make([]*sum, len(w.axes))
}

// writeSteps cuts the axes, and writes the steps that read them.
func (w *writer) writeSteps(box spec.Box) (ok bool) {
	type step struct {
		staircase
		value graph.Value
		axis  int32
	}
	var steps []step
	jumps, count := make([][]zone, len(w.axes)), int64(0)
	for k, layer := range w.graph.Layers {
		l, isApply := layer.(*graph.Apply)
		for row := 0; isApply && row < l.Len(); row++ {
			v, x := w.graph.Start(k)+graph.Value(row), w.lines[l.In[row]]
			if !w.needed[v] || x.input < 0 || !l.F.Stepwise() {
				continue
			}
			s, ok := staircaseOf(l.F, x, x.over(box))
			const jumpBytes = 400
			if count += int64(len(s.jumps)); !ok || jumpBytes*count > w.Memory {
				return false
			}
			axis := w.axisOf[x.input]
			steps, jumps[axis] = append(steps, step{s, v, axis}), append(jumps[axis], s.jumps...)
		}
	}
	for i := range w.axes {
		w.axes[i].cutAt(jumps[i])
		w.box = append(w.box, span{0, int32(len(w.axes[i].cuts))})
	}
	w.readers = make([][]reader, len(w.axes))
	for _, s := range steps {
		undecided := make([]span, len(s.jumps))
		for i, jump := range s.jumps {
			undecided[i] = w.axes[s.axis].undecided(jump)
		}
		t := w.standsFor(w.ofStaircase(s.axis, s.levels, undecided), s.value)
		if w.sums[s.value] = w.sumOf(t); w.Recording {
			w.steps[s.value] = t
		}
	}
	return len(steps) > 0
}

// writeLayers writes the values after the steps.
func (w *writer) writeLayers(ctx context.Context) (ok bool) {
	for k, layer := range w.graph.Layers {
		var runs [][]graph.Run
		for row := range layer.Len() {
			v := w.graph.Start(k) + graph.Value(row)
			if !w.needed[v] || w.lines[v].input >= constant {
				continue
			}
			switch l := layer.(type) {
			case *graph.Affine:
				if runs == nil {
					runs = runsInOrder(l)
				}
				w.sums[v] = w.affine(l, row, runs[row])
			case *graph.Apply:
				if w.sums[v] == nil {
					w.sums[v] = w.apply(l.F, l.In[row], v)
				}
			case *graph.Product:
				w.sums[v] = w.product(l.A[row], l.B[row], v)
			}
			if w.values[v] = w.rangeOf(w.sums[v]); !w.fits() || ctx.Err() != nil {
				return false
			}
		}
	}
	return true
}

func (w *writer) sumAt(v graph.Value) *sum {
	switch l := w.lines[v]; {
	case l.input == constant:
		return &sum{constant: l.offset}
	case l.limits != nil:
		w.unstepped = true
		return &sum{constant: everything}
	case l.input >= 0:
		axis := w.axisOf[l.input]
		if w.identities[axis] == nil {
			w.identities[axis] = w.sumOf(w.standsFor(w.identity(axis), graph.Value(l.input)))
		}
		s := &sum{constant: l.offset.plus(l.slope.times(w.identities[axis].constant))}
		for _, t := range w.identities[axis].terms {
			s.terms = append(s.terms, term{weight: l.slope, tree: t.tree})
		}
		return s
	}
	return w.sums[v]
}

// identity makes a tree whose leaves hold the input of an axis.
func (w *writer) identity(axis int32) tree {
	cells := w.box[axis]
	if cells.first == cells.last {
		return w.leaf(w.axes[axis].cover(cells))
	}
	return w.fork(axis, (cells.first+cells.last)/2, func() tree { return w.identity(axis) })
}

func (w *writer) rangeOf(s *sum) interval {
	r := s.constant
	for _, t := range s.terms {
		r = r.plus(t.weight.times(w.forest.branches[t.tree].values))
	}
	for _, u := range s.units {
		r = r.plus(u.weight.times(w.results[u.of]))
	}
	return r
}

func (w *writer) sumOf(t tree) *sum {
	b := w.forest.branches[t]
	if b.leaves > 1 {
		return &sum{terms: []term{{weight: one, tree: t}}}
	}
	s := &sum{constant: b.values}
	if w.Recording {
		s.levels = []weighted{{one, int32(t)}}
	}
	return s
}

// affine is one result of an affine layer. Its trees become one if that is no larger.
func (w *writer) affine(a *graph.Affine, row int, runs []graph.Run) *sum {
	s, varying := &sum{constant: biasOf(a, row)}, 0
	for _, run := range runs {
		for i, v := range run.Cols {
			if run.Weights[i] != 0 {
				x := w.sumAt(v)
				w.accumulate(s, weightOf(a, run.Weights[i]), x)
				varying += min(len(x.terms), 1)
			}
		}
	}
	for _, t := range s.terms {
		delete(w.placeOf, t.tree)
	}
	s.terms = slices.DeleteFunc(s.terms, func(t term) bool { return t.weight == zero })
	s.units, s.levels = merged(s.units), merged(s.levels)
	if varying > 1 {
		if joined, ok := w.join(nil, [2]interval{}, s.terms); ok {
			whole := w.sumOf(w.addsUp(joined, s.terms))
			s.constant, s.terms, s.levels = s.constant.plus(whole.constant), whole.terms, append(s.levels, whole.levels...)
		}
	}
	return s
}

// accumulate adds a multiple of x to s. The trees keep their order, and none occurs twice.
func (w *writer) accumulate(s *sum, weight interval, x *sum) {
	w.tally.Add(visitWork * work.Amount(1+2*len(x.terms)+len(x.units)))
	s.constant = s.constant.plus(weight.times(x.constant))
	for _, t := range x.terms {
		place, known := w.placeOf[t.tree]
		if !known {
			place, s.terms = len(s.terms), append(s.terms, term{tree: t.tree})
			w.placeOf[t.tree] = place
		}
		s.terms[place].weight = s.terms[place].weight.plus(weight.times(t.weight))
	}
	for _, u := range x.units {
		s.units = append(s.units, weighted{weight.times(u.weight), u.of})
	}
	for _, t := range x.levels {
		s.levels = append(s.levels, weighted{weight.times(t.weight), t.of})
	}
}

// merged adds up the weights of each unit.
func merged(units []weighted) (distinct []weighted) {
	slices.SortStableFunc(units, func(a, b weighted) int { return int(a.of - b.of) })
	for _, u := range units {
		if last := len(distinct) - 1; last >= 0 && distinct[last].of == u.of {
			distinct[last].weight = distinct[last].weight.plus(u.weight)
		} else {
			distinct = append(distinct, u)
		}
	}
	return distinct
}

// apply writes a function of a value: as a tree if that is small, and otherwise a unit of the tail.
func (w *writer) apply(f relax.Func, argument, result graph.Value) *sum {
	x := w.sumAt(argument)
	if len(x.units) == 0 {
		op := func(x, _ interval) interval { return x.through(f) }
		if joined, ok := w.join(op, [2]interval{x.constant}, x.terms); ok {
			return w.sumOf(w.standsFor(joined, result))
		}
	}
	return &sum{units: []weighted{{one, w.addUnit(unit{kind: applied, f: f, argument: argument, result: result}, x)}}}
}

// product is to two values what apply is to one.
func (w *writer) product(a, b, result graph.Value) *sum {
	x, y := w.sumAt(a), w.sumAt(b)
	if len(x.units)+len(y.units) == 0 {
		terms := slices.Concat(x.terms, y.terms)
		for i := range y.terms {
			terms[len(x.terms)+i].operand = 1
		}
		if joined, ok := w.join(interval.times, [2]interval{x.constant, y.constant}, terms); ok {
			return w.sumOf(w.standsFor(joined, result))
		}
	}
	factors := &sum{units: []weighted{{one, w.addUnit(unit{argument: a}, x)}, {one, w.addUnit(unit{argument: b}, y)}}}
	return &sum{units: []weighted{{one, w.addUnit(unit{kind: multiplied, result: result}, factors)}}}
}

// addUnit gives a unit its sum, and adds it to the tail.
func (w *writer) addUnit(u unit, x *sum) int32 {
	if u.constant, u.units, u.levels = x.constant, x.units, x.levels; u.kind != multiplied {
		u.sum, w.unitSums = w.unitSums, w.unitSums+1
	}
	for _, t := range w.joinAlike(x.terms) {
		u.tables = append(u.tables, weighted{t.weight, w.tableFor(t.tree)})
	}
	w.tailWeights += len(u.tables) + len(u.units)
	result := w.rangeOf(x)
	switch u.kind {
	case applied:
		result = result.through(u.f)
	case multiplied:
		result = w.results[u.units[0].of].times(w.results[u.units[1].of])
	}
	w.units, w.results = append(w.units, u), append(w.results, result)
	return int32(len(w.units) - 1)
}

// joinAlike joins the trees of a sum that read the same inputs, wherever the result is no larger.
func (w *writer) joinAlike(terms []term) (joined []term) {
	latest := map[string]int{}
	for _, t := range terms {
		scope := fmt.Sprint(w.scope(t.tree))
		if i, known := latest[scope]; known {
			pair := []term{joined[i], t}
			if both, ok := w.join(nil, [2]interval{}, pair); ok {
				joined[i] = term{weight: one, tree: w.addsUp(both, pair)}
				continue
			}
		}
		latest[scope], joined = len(joined), append(joined, t)
	}
	return joined
}

// tableFor returns the number of a tree's table. Once the memory is used up, that means nothing.
func (w *writer) tableFor(t tree) int32 {
	if number, known := w.tableOf[t]; known {
		return number
	}
	if w.entries += int64(w.forest.branches[t].leaves) * int64(len(w.scope(t))); !w.fits() {
		w.Memory = 0
		return 0
	}
	number, flat := int32(len(w.tables)), w.flatten(t)
	for i, c := range flat.columns {
		w.readers[c.axis] = append(w.readers[c.axis], reader{number, int32(i)})
	}
	w.tables, w.tableOf[t] = append(w.tables, flat), number
	return number
}

package cells

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
)

// A certificate has the tables too. It says which linear combination of the graph's values each stands for, and the
// checker encloses that in each leaf by intervals. Those can be wider than the leaf: two leaves of equal value have
// become one here, but intervals need to know which of them holds. So the recorded tree asks further questions there.

// plant writes the tables, and each unit as a sum of them.
func (n *Network) plant(out *record.Writer) {
	p := &planter{writer: n.made, out: out, ranges: slices.Repeat([]interval{everything}, n.made.graph.Len())}
	p.seen, p.rows = make([]int, len(p.ranges)), make([][][]graph.Run, len(p.graph.Layers))
	axes := make([]record.Axis, len(n.axes))
	for i, a := range n.axes {
		axes[i].Value = graph.Value(a.input)
		for cut := range a.cuts {
			axes[i].Cuts = append(axes[i].Cuts, a.division(int32(cut)))
		}
	}
	var trees []record.Tree
	add := func(t tree) graph.Value {
		branches := func() { p.write(p.origins[t], t, tolerance*p.forest.branches[t].values.size()) }
		trees = append(trees, record.Tree{Terms: p.origins[t], Branches: branches})
		return graph.Value(len(trees) - 1)
	}
	for _, t := range n.tables {
		add(t.tree)
	}
	var sums []record.TreeSum
	for _, u := range n.units {
		if u.kind == multiplied {
			continue
		}
		s := record.TreeSum{Value: u.argument}
		for _, t := range u.tables {
			appendTerm(&s.Trees, graph.Value(t.of), t.weight.middle())
		}
		for _, t := range u.levels {
			appendTerm(&s.Trees, add(tree(t.of)), t.weight.middle())
		}
		for _, x := range u.units {
			appendTerm(&s.Others, n.units[x.of].result, x.weight.middle())
		}
		sums = append(sums, s)
	}
	out.Intervals()
	out.Plant(axes, trees, sums)
}

func appendTerm(run *graph.Run, v graph.Value, weight float64) {
	run.Cols, run.Weights = append(run.Cols, v), append(run.Weights, weight)
}

// division is a cut as a certificate has it.
func (a *axis) division(cut int32) record.Division {
	return record.Division{Value: graph.Value(a.input), Point: a.cuts[cut].from.x, BelowLacks: a.cuts[cut].from.side == before}
}

// standsFor notes that a tree encloses a value.
func (w *writer) standsFor(t tree, v graph.Value) tree {
	if w.Recording {
		w.origins[t] = graph.Run{Cols: []graph.Value{v}, Weights: []float64{1}}
	}
	return t
}

// addsUp notes that a tree encloses the sum of some terms.
func (w *writer) addsUp(t tree, terms []term) tree {
	if w.Recording {
		var sum graph.Run
		for _, x := range terms {
			for i, v := range w.origins[x.tree].Cols {
				appendTerm(&sum, v, x.weight.middle()*w.origins[x.tree].Weights[i])
			}
		}
		w.origins[t] = sum
	}
	return t
}

// tolerance is the share of a table's values by which rounding alone may make intervals wider than a leaf.
const tolerance = 1e-12

// A tree may ask mostQuestions further ones in each of its leaves. Beyond that, its certificate is likely to fail.
const mostQuestions = 1 << 12

// planter follows the checker's intervals down the trees.
type planter struct {
	*writer
	out       *record.Writer
	rows      [][][]graph.Run // of each affine layer, once they are needed
	ranges    []interval      // of each value, in the forest's box
	trail     []change        // undoes the changes to those
	seen      []int           // the turn in which each value was last visited
	turn      int
	questions int // in the leaf at hand
}

type change struct {
	value graph.Value
	was   interval
}

// write writes a tree that encloses some terms as tightly as t does, in the forest's box.
func (p *planter) write(terms graph.Run, t tree, room float64) {
	mark, t := len(p.trail), p.descend(t)
	p.turn++
	b, sum := p.forest.branches[t], p.sumOfRun(&graph.Affine{}, terms)
	if b.leaves > 1 {
		p.questions = 0
	} else if p.turn++; (sum.lo < b.values.lo-room || sum.hi > b.values.hi+room) && p.questions < mostQuestions {
		b, p.questions = p.question(terms.Cols), p.questions+1
	}
	if b.leaves <= 1 {
		p.out.Leaf()
	} else {
		p.out.Question(int(b.axis), int(b.cut))
		cells := p.box[b.axis]
		for _, p.box[b.axis] = range [...]span{{cells.first, b.cut}, {b.cut + 1, cells.last}} {
			p.write(terms, t, room)
		}
		p.box[b.axis] = cells
	}
	for _, c := range slices.Backward(p.trail[mark:]) {
		p.ranges[c.value] = c.was
	}
	p.trail = p.trail[:mark]
}

func (p *planter) sumOfRun(a *graph.Affine, run graph.Run) (sum interval) {
	for i, v := range run.Cols {
		if run.Weights[i] != 0 {
			sum = sum.plus(weightOf(a, run.Weights[i]).times(p.enclose(v)))
		}
	}
	return sum
}

// enclose returns the range that intervals give a value in the forest's box.
func (p *planter) enclose(v graph.Value) interval {
	if p.ranges[v].isPoint() || p.seen[v] == p.turn {
		return p.ranges[v]
	}
	var r interval
	switch l, step := p.lines[v], p.stepAt(v); {
	case l.input == constant:
		r = l.offset
	case l.input >= 0:
		r = p.axes[p.axisOf[l.input]].cover(p.box[p.axisOf[l.input]])
	case step != nil:
		r = step.values
	default:
		r = p.compute(v)
	}
	p.trail, p.ranges[v], p.seen[v] = append(p.trail, change{v, p.ranges[v]}), r, p.turn
	return r
}

func (p *planter) compute(v graph.Value) (r interval) {
	k := p.graph.LayerOf(v)
	switch i := v - p.graph.Start(k); l := p.graph.Layers[k].(type) {
	case *graph.Affine:
		r = biasOf(l, int(i))
		for _, run := range p.runsOf(k)[i] {
			r = r.plus(p.sumOfRun(l, run))
		}
	case *graph.Apply:
		r = p.enclose(l.In[i]).through(l.F)
	case *graph.Product:
		r = p.enclose(l.A[i]).times(p.enclose(l.B[i]))
	}
	return r
}

func (p *planter) runsOf(k int) [][]graph.Run {
	if p.rows[k] == nil {
		p.rows[k] = runsInOrder(p.graph.Layers[k].(*graph.Affine))
	}
	return p.rows[k]
}

// stepAt returns what is undecided of the tree of a step that reads an input, or nil for any other value.
func (p *planter) stepAt(v graph.Value) *branch {
	if t, ok := p.steps[v]; ok {
		return &p.forest.branches[p.descend(t)]
	}
	return nil
}

// question returns the first undecided step that keeps one of some values from being a point, or a branch with no leaves.
func (p *planter) question(values []graph.Value) branch {
	for _, v := range values {
		if p.ranges[v].isPoint() || p.seen[v] == p.turn || p.lines[v].input >= constant {
			continue
		}
		p.seen[v] = p.turn
		var operands []graph.Value
		if step := p.stepAt(v); step != nil && step.leaves > 1 {
			return *step
		} else if step == nil {
			operands = p.operands(v)
		}
		if b := p.question(operands); b.leaves > 1 {
			return b
		}
	}
	return branch{}
}

func (p *planter) operands(v graph.Value) (operands []graph.Value) {
	k := p.graph.LayerOf(v)
	switch i := v - p.graph.Start(k); l := p.graph.Layers[k].(type) {
	case *graph.Affine:
		for _, run := range p.runsOf(k)[i] {
			for j, col := range run.Cols {
				if run.Weights[j] != 0 {
					operands = append(operands, col)
				}
			}
		}
	case *graph.Apply:
		operands = l.In[i : i+1]
	case *graph.Product:
		operands = []graph.Value{l.A[i], l.B[i]}
	}
	return operands
}

package core

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// An index that is computed from the inputs has only so many values that matter, since an axis is
// finite. So a tensor that depends on such indices is kept as a table with one ordinary tensor for
// each case, and operators are lowered case by case; shapes may differ among the cases. Once the
// cases are real tensors of one shape, merge turns them back into a single computed tensor.

// origin says that a computed integer is another value plus an offset. That keeps x and x+3 to the
// cases of x alone. Origins only save cases, so those of large tensors are not recorded.
type origin struct {
	base   graph.Value // noBase for a constant
	offset int
}

const noBase graph.Value = -1

func (b *Builder) originOf(v graph.Value) origin {
	if o, ok := b.origins[v]; ok {
		return o
	}
	return origin{base: v}
}

// noteConstants records the constant integers that some values were materialised from.
func (b *Builder) noteConstants(lifted, t *Tensor) {
	if t.IsInteger() && t.Len() <= b.Limits.Cases {
		for i, v := range t.Ints() {
			b.origins[lifted.Values[i]] = origin{noBase, v}
		}
	}
}

// noteSum records the origins of sum = x + sign·y, where that shifts computed integers.
func (b *Builder) noteSum(sum, x *Tensor, sign float64, y *Tensor) {
	if x.IsConstant() && sign > 0 {
		x, y = y, x
	}
	small := func(v float64) bool { return math.Abs(v) < shapes.Huge && v == math.Trunc(v) }
	if !sum.IsInteger() || sum.Len() > b.Limits.Cases || !y.All(small) || y.errs != nil {
		return
	}
	for i, v := range x.Values {
		if o := b.originOf(v); o.base != noBase {
			b.origins[sum.Values[i]] = origin{o.base, o.offset + int(sign*y.data[i])}
		}
	}
}

// selector divides the values of a computed integer into runs of consecutive values that have the same effect.
type selector struct {
	base   graph.Value
	starts []int // ascending, and never empty
}

// member is a value in the given run.
func (s selector) member(run int) int {
	if run == 0 {
		return s.starts[0] - 1
	}
	return s.starts[run-1]
}

// cases holds a tensor for each combination of runs, in row-major order. Equal ones are often shared.
type cases struct {
	selectors []selector
	tensors   []*Tensor
}

// where is the tensor for some values of the selectors.
func (c *cases) where(values map[graph.Value]int) *Tensor {
	i := 0
	for _, s := range c.selectors {
		run, _ := slices.BinarySearch(s.starts, values[s.base]+1)
		i = i*(len(s.starts)+1) + run
	}
	return c.tensors[i]
}

// distinct lists the different tensors, and for each combination its place in that list.
func (c *cases) distinct() (list []*Tensor, places []int) {
	seen := map[*Tensor]int{}
	for _, t := range c.tensors {
		if _, ok := seen[t]; !ok {
			seen[t], list = len(list), append(list, t)
		}
		places = append(places, seen[t])
	}
	return list, places
}

// uniform reports whether all cases have one shape.
func (c *cases) uniform() bool {
	return !slices.ContainsFunc(c.tensors, func(t *Tensor) bool { return !slices.Equal(t.Shape, c.tensors[0].Shape) })
}

// combine makes a selector of each computed integer from the starts of its runs, and visits every combination of runs.
func (b *Builder) combine(starts map[graph.Value][]int, visit func(values map[graph.Value]int)) (selectors []selector) {
	total := 1
	for _, base := range slices.Sorted(maps.Keys(starts)) {
		slices.Sort(starts[base])
		if s := (selector{base, slices.Compact(starts[base])}); len(s.starts) > 0 {
			selectors, total = append(selectors, s), total*(len(s.starts)+1)
			b.allowCases(total)
		}
	}
	b.Spend(BlockCost, total)
	values := map[graph.Value]int{}
	for i := range total {
		for _, s := range slices.Backward(selectors) {
			values[s.base] = s.member(i % (len(s.starts) + 1))
			i /= len(s.starts) + 1
		}
		visit(values)
	}
	return selectors
}

func (b *Builder) allowCases(n int) {
	if n > b.Limits.Cases {
		fail.Unsupported("a choice among more than %d combinations of computed indices", b.Limits.Cases)
	}
}

// enumerate turns a computed operand of indices into cases of constants.
func (n *Node) enumerate(op IndexInputs, operand int) *Tensor {
	t, data := n.Input(operand), []*Tensor{n.Input(0)}
	if !t.IsInteger() {
		fail.Invalid("operand %d has type %v, but holds indices", operand+1, t.Type)
	}
	if data[0].cases != nil {
		data, _ = data[0].cases.distinct()
	}
	los, his := make([]int, t.Len()), make([]int, t.Len())
	starts := map[graph.Value][]int{}
	for i, v := range t.Values {
		for _, x := range data {
			lo, hi := op.Reach(n, x, operand, i)
			los[i], his[i] = min(los[i], lo), max(his[i], hi)
		}
		if !op.Clamped {
			n.guard(v, float64(los[i]), float64(his[i]))
		}
		if o := n.originOf(v); o.base != noBase {
			n.allowCases(max(his[i]-los[i], len(starts)))
			starts[o.base] = append(starts[o.base], shapes.Sequence(los[i]+1-o.offset, 1, n.Reserve(his[i]-los[i]))...)
		}
	}
	c := &cases{}
	c.selectors = n.combine(starts, func(values map[graph.Value]int) {
		indices := n.Zeros(t.Type, t.Shape)
		for i, v := range t.Values {
			o := n.originOf(v)
			if indices.data[i] = float64(o.offset); o.base != noBase {
				indices.data[i] = float64(max(los[i], min(values[o.base]+o.offset, his[i])))
			}
		}
		c.tensors = append(c.tensors, indices)
	})
	return &Tensor{Type: t.Type, cases: c}
}

// suitsLookUp reports whether a node's indices should be looked up, not enumerated. A single index
// into a short axis stays as cases, which later nodes can use as constants.
func (n *Node) suitsLookUp() bool {
	const shortAxis = 256
	x, indices := n.Input(0), n.Input(1)
	if x.cases != nil || !indices.IsComputed() {
		return false
	}
	bases := map[graph.Value]bool{}
	for _, v := range indices.Values {
		if base := n.originOf(v).base; base != noBase {
			bases[base] = true
		}
	}
	size, combinations := x.Shape[shapes.Axis(n.IntAttr("axis", 0), x.Rank())], 1
	for range bases {
		combinations = min(combinations*2*size, n.Limits.Cases+1)
	}
	if x.Type.IsFloat() {
		return len(bases) > 1 || size > shortAxis
	}
	return combinations > n.Limits.Cases
}

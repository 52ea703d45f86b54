package lower

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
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

func (b *builder) originOf(v graph.Value) origin {
	if o, ok := b.origins[v]; ok {
		return o
	}
	return origin{base: v}
}

// noteConstants records the constant integers that some values were lifted from.
func (b *builder) noteConstants(lifted, t *tensor) {
	if t.isInteger() && t.len() <= b.limits.Cases {
		for i, v := range t.ints() {
			b.origins[lifted.values[i]] = origin{noBase, v}
		}
	}
}

// noteSum records the origins of sum = x + sign·y, where that shifts computed integers.
func (b *builder) noteSum(sum, x *tensor, sign float64, y *tensor) {
	if x.isConstant() && sign > 0 {
		x, y = y, x
	}
	small := func(v float64) bool { return math.Abs(v) < farthest && v == math.Trunc(v) }
	if !sum.isInteger() || sum.len() > b.limits.Cases || !y.all(small) || y.errs != nil {
		return
	}
	for i, v := range x.values {
		if o := b.originOf(v); o.base != noBase {
			b.origins[sum.values[i]] = origin{o.base, o.offset + int(sign*y.data[i])}
		}
	}
}

// selector divides the values of a computed integer into runs. Each cut starts a new one.
type selector struct {
	base graph.Value
	cuts []int // ascending, and never empty
}

// member is a value in the given run.
func (s selector) member(run int) int {
	if run == 0 {
		return s.cuts[0] - 1
	}
	return s.cuts[run-1]
}

// cases holds a tensor for each combination of runs, in row-major order. Equal ones are often shared.
type cases struct {
	selectors []selector
	tensors   []*tensor
}

// where is the tensor for some values of the selectors.
func (c *cases) where(values map[graph.Value]int) *tensor {
	i := 0
	for _, s := range c.selectors {
		run, _ := slices.BinarySearch(s.cuts, values[s.base]+1)
		i = i*(len(s.cuts)+1) + run
	}
	return c.tensors[i]
}

// distinct lists the different tensors, and for each combination its place in that list.
func (c *cases) distinct() (list []*tensor, places []int) {
	seen := map[*tensor]int{}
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
	return !slices.ContainsFunc(c.tensors, func(t *tensor) bool { return !slices.Equal(t.shape, c.tensors[0].shape) })
}

// combine joins the cuts for each computed integer into selectors, and visits every combination.
func (b *builder) combine(cuts map[graph.Value][]int, visit func(values map[graph.Value]int)) (selectors []selector) {
	total := 1
	for _, base := range slices.Sorted(maps.Keys(cuts)) {
		slices.Sort(cuts[base])
		if s := (selector{base, slices.Compact(cuts[base])}); len(s.cuts) > 0 {
			selectors, total = append(selectors, s), total*(len(s.cuts)+1)
			b.allowCases(total)
		}
	}
	b.spend(blockCost, total)
	values := map[graph.Value]int{}
	for i := range total {
		for _, s := range slices.Backward(selectors) {
			values[s.base] = s.member(i % (len(s.cuts) + 1))
			i /= len(s.cuts) + 1
		}
		visit(values)
	}
	return selectors
}

func (b *builder) allowCases(n int) {
	if n > b.limits.Cases {
		refuse("a choice among more than %d combinations of computed indices", b.limits.Cases)
	}
}

// enumerate turns a computed operand of indices into cases of constants.
func (n *node) enumerate(op operator, operand int) *tensor {
	t, data := n.in(operand), []*tensor{n.in(0)}
	if !t.isInteger() {
		fail("operand %d has type %v, but holds indices", operand+1, t.kind)
	}
	if data[0].cases != nil {
		data, _ = data[0].cases.distinct()
	}
	los, his := make([]int, t.len()), make([]int, t.len())
	cuts := map[graph.Value][]int{}
	for i, v := range t.values {
		for _, x := range data {
			lo, hi := op.reach(n, x, operand, i)
			los[i], his[i] = min(los[i], lo), max(his[i], hi)
		}
		if n.source.Operator != "Slice" { // which alone takes any index
			n.guard(v, float64(los[i]), float64(his[i]))
		}
		if o := n.originOf(v); o.base != noBase {
			n.allowCases(max(his[i]-los[i], len(cuts)))
			cuts[o.base] = append(cuts[o.base], sequence(los[i]+1-o.offset, 1, n.reserve(his[i]-los[i]))...)
		}
	}
	c := &cases{}
	c.selectors = n.combine(cuts, func(values map[graph.Value]int) {
		indices := n.constant(t.kind, t.shape)
		for i, v := range t.values {
			o := n.originOf(v)
			if indices.data[i] = float64(o.offset); o.base != noBase {
				indices.data[i] = float64(max(los[i], min(values[o.base]+o.offset, his[i])))
			}
		}
		c.tensors = append(c.tensors, indices)
	})
	return &tensor{kind: t.kind, cases: c}
}

// run lowers the node, case by case if it has to.
func (n *node) run(op operator) []*tensor {
	if op.control != nil {
		return op.control(n)
	}
	if slices.ContainsFunc(n.operands, func(t *tensor) bool { return t != nil && !t.isTensor() }) {
		fail("a sequence or an empty optional stands where a tensor is needed")
	}
	for _, i := range op.indices {
		if t := n.optional(i); t != nil && t.isComputed() && (!op.looksUp || !n.suitsLookUp()) {
			n.operands[i] = n.enumerate(op, i)
		}
	}
	cuts, varies := map[graph.Value][]int{}, false
	for _, t := range n.operands {
		if t != nil && t.cases != nil {
			for _, s := range t.cases.selectors {
				cuts[s.base] = append(cuts[s.base], s.cuts...)
			}
			varies = true
		}
	}
	if !varies {
		return n.applyRounded(op)
	}
	return n.runByCase(op, cuts)
}

func (n *node) runByCase(op operator, cuts map[graph.Value][]int) []*tensor {
	var rows [][]*tensor           // the results of each case
	done := map[string][]*tensor{} // by the identities of the operands
	ids := map[*tensor]int{}
	shared := map[string]*tensor{} // by contents
	one := *n
	one.operands = make([]*tensor, len(n.operands))
	selectors := n.combine(cuts, func(values map[graph.Value]int) {
		var key []byte
		for i, t := range n.operands {
			if t != nil && t.cases != nil {
				t = t.cases.where(values)
			}
			if one.operands[i] = t; t != nil && ids[t] == 0 {
				ids[t], t.unbiased = len(ids)+1, nil
			}
			key = binary.AppendUvarint(key, uint64(ids[t]))
		}
		if done[string(key)] == nil {
			results := one.applyRounded(op)
			for i, t := range results {
				results[i] = shareEqual(shared, t)
			}
			done[string(key)] = results
		}
		rows = append(rows, done[string(key)])
	})
	results := make([]*tensor, len(rows[0]))
	for i := range results {
		c := &cases{selectors: selectors}
		for _, row := range rows {
			c.tensors = append(c.tensors, row[i])
		}
		switch list, _ := c.distinct(); {
		case len(list) == 1:
			results[i] = list[0]
		case list[0].kind.IsFloat() && c.uniform():
			results[i] = n.merge(c)
		default:
			results[i] = &tensor{kind: list[0].kind, cases: c}
		}
	}
	return results
}

// shareEqual returns the tensor equal to t that was seen first, which spares later work on the cases.
func shareEqual(seen map[string]*tensor, t *tensor) *tensor {
	const maxLen = 4096 // larger ones cost more to compare than sharing saves
	if t.len() > maxLen || t.isComputed() && t.len() > 0 {
		return t
	}
	if t.unpack(); t.errs != nil {
		return t
	}
	key := append(make([]byte, 0, 16+8*t.len()), byte(t.rank()))
	for _, length := range t.shape {
		key = binary.AppendUvarint(key, uint64(length))
	}
	for _, v := range t.data {
		key = binary.LittleEndian.AppendUint64(key, math.Float64bits(v))
	}
	if first, ok := seen[string(key)]; ok {
		return first
	}
	seen[string(key)] = t
	return t
}

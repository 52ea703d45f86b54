package lower

import (
	"math"
	"math/bits"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds the rarer functions of elements, rows and matrices.

func (b *builder) expm1(x *tensor) *tensor { return b.sub(b.apply(relax.Exp, x), literal(1)) }
func (b *builder) log1p(x *tensor) *tensor { return b.apply(relax.Log, b.add(x, literal(1))) }

func shrink(n *node) *tensor {
	x, limit, bias := n.in(0), n.real("lambd", 0.5), n.real("bias", 0)
	if limit.at(0) == bias.at(0) && limit.at(0).v >= 0 { // which is continuous
		return n.sub(n.relu(n.sub(x, limit)), n.relu(n.sub(n.neg(x), limit)))
	}
	above := n.either(n.greater(x, limit), n.sub(x, bias), literal(0))
	return n.either(n.less(x, n.neg(limit)), n.add(x, bias), above)
}

// running lowers a scan along an axis: each element combined with all before it, in rounds that double their reach.
func (b *builder) running(rows *tensor, combine func(x, y *tensor) *tensor) *tensor {
	width := rows.shape[1]
	for reach := 1; reach < width; reach *= 2 {
		combined := combine(b.section(rows, 1, 0, width-reach), b.section(rows, 1, reach, width-reach))
		rows = b.concat(1, b.section(rows, 1, 0, reach), combined)
	}
	return rows
}

func cumProd(n *node) *tensor {
	x := n.in(0)
	return n.overRows(x, []int{axis(n.scalarInt(1), x.rank())}, func(rows *tensor) *tensor {
		width := rows.shape[1]
		order := count(width)
		if n.flag("reverse") {
			order = sequence(width-1, -1, width)
		}
		rows = n.running(n.take(rows, 1, order), n.mul)
		if n.flag("exclusive") && width > 0 {
			rows = n.takeOrFill(rows, 1, append([]int{width}, count(width-1)...), literal(1))
		}
		return n.take(rows, 1, order)
	})
}

func logCumSumExp(n *node) *tensor {
	x := n.in(0)
	return n.overRows(x, []int{axis(n.int("axis", 0), x.rank())}, func(rows *tensor) *tensor { return n.running(rows, n.logAddExp) })
}

// determinant expands by rows. It finds each minor once, for every set of columns.
func determinant(n *node) *tensor {
	const largest = 8
	x := n.ranked(0, 2)
	size, stack := x.shape[x.rank()-1], x.shape[:x.rank()-2]
	if x.shape[x.rank()-2] != size {
		fail("shape %v is not square", x.shape)
	}
	if size > largest {
		refuse("a matrix of more than %d rows", largest)
	}
	x = x.reshaped(product(stack), size, size)
	minors, places := n.filled(1, x.kind, x.shape[0], 1), map[uint]int{0: 0}
	for row := range size {
		var columns, smaller []int
		var terms []link
		next := map[uint]int{}
		for set := range uint(1) << size {
			if bits.OnesCount(set) != row+1 {
				continue
			}
			for c := range size {
				if set>>c&1 == 1 {
					terms = append(terms, link{len(next), len(columns), exact(float64(1 - 2*(bits.OnesCount(set>>(c+1))%2)))})
					columns, smaller = append(columns, c), append(smaller, places[set&^(1<<c)])
				}
			}
			next[set] = len(next)
		}
		products := n.mul(n.take(n.item(x, 1, row), 1, columns), n.take(minors, 1, smaller))
		minors, places = n.mixColumns(products, terms, make([]number, len(next))), next
	}
	return minors.reshaped(stack...)
}

// bitwise lowers an operator on the bits of two constants.
func bitwise(f func(n *node, p, q int64) int64) lowering {
	return func(n *node) *tensor {
		x, y := n.fixed(0), n.fixed(len(n.operands)-1)
		if !x.isInteger() || !y.isInteger() {
			fail("it needs integers")
		}
		unused := 64 - x.kind.Bits()
		return n.fold(x, y, func(p, q number) number {
			v := f(n, int64(p.v), int64(q.v)) << unused
			result := float64(v >> unused)
			if x.kind.IsUnsigned() {
				result = float64(uint64(v) >> unused)
			}
			if max(math.Abs(p.v), math.Abs(q.v), math.Abs(result)) >= 1<<53 {
				refuse("the bits of integers beyond 2^53")
			}
			return exact(result)
		})
	}
}

func bitAnd(_ *node, p, q int64) int64 { return p & q }
func bitOr(_ *node, p, q int64) int64  { return p | q }
func bitXor(_ *node, p, q int64) int64 { return p ^ q }
func bitNot(_ *node, p, _ int64) int64 { return ^p }

func bitShift(n *node, p, q int64) int64 {
	n.need("direction")
	if n.text("direction", "") == "LEFT" {
		return p << uint64(q)
	}
	return p >> uint64(q)
}

// likelihoodLoss is the weighted loss of some log-probabilities, whose second axis is the class.
func (n *node) likelihoodLoss(logs *tensor) *tensor {
	targets := n.shaped(1, without(logs.shape, 1)...)
	classes := logs.shape[1]
	counted := n.filled(1, decode.Bool, targets.shape...)
	if n.has("ignore_index") {
		counted = n.not(n.equal(targets, literal(float64(n.int("ignore_index", 0)))))
		targets = n.either(counted, targets, literal(0))
	}
	weights := n.filled(1, logs.kind, classes)
	if n.optional(2) != nil {
		weights = n.shaped(2, classes)
	}
	weights = n.mul(n.takeRows(weights, targets), counted.as(logs.kind))
	chosen := gatherElements(n.configured(attributes{"axis": int64(1)}).on(logs, targets.reshaped(with(logs.shape, 1, 1)...)))
	losses := n.neg(n.mul(chosen.reshaped(targets.shape...), weights))
	sum := func(t *tensor) *tensor { return n.total(t.reshaped(1, t.len())).reshaped() }
	switch n.text("reduction", "mean") {
	case "none":
		return losses
	case "sum":
		return sum(losses)
	}
	return n.div(sum(losses), sum(weights))
}

func negativeLogLikelihood(n *node) *tensor { return n.likelihoodLoss(n.ranked(0, 2)) }

func softmaxCrossEntropy(n *node) []*tensor {
	logs := n.overRows(n.ranked(0, 2), []int{1}, n.logSoftmax)
	return []*tensor{n.likelihoodLoss(logs), logs}
}

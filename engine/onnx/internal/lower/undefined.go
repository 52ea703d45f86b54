package lower

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// Real arithmetic has no NaN and no infinity while every function stays within its domain. So IsNaN
// and IsInf of a computed value are false there. Where any earlier function leaves its domain, they are
// themselves undefined: their bounds are infinite and their value is NaN, so neither answer is assumed.

func isNaN(n *node) *tensor {
	if x := n.in(0); x.isConstant() {
		x.unpack() // which refuses a NaN
		return n.filled(0, decode.Bool, x.shape...)
	}
	return n.falseIfDefined(n.in(0).shape)
}

func isInf(n *node) *tensor {
	x := n.in(0)
	if x.isComputed() {
		for _, v := range x.values {
			n.refuseInfinite(v)
		}
		return n.falseIfDefined(x.shape)
	}
	above, below := n.int("detect_positive", 1) != 0, n.int("detect_negative", 1) != 0
	return n.tabulate(decode.Bool, x.shape, func(i int) number {
		return truth(above && math.IsInf(x.at(i).v, 1) || below && math.IsInf(x.at(i).v, -1))
	})
}

// faults counts the arguments outside their domain, in the layers that have been checked.
type faults struct {
	checked int
	count   *tensor // nil while no function could have any
}

func (b *builder) falseIfDefined(shape []int) *tensor {
	return b.exactly(func() *tensor {
		for _, layer := range b.graph.Layers[b.faults.checked:] {
			if l, ok := layer.(*graph.Apply); ok {
				b.countFaults(l)
			}
		}
		answer := literal(0)
		if b.faults.count != nil {
			answer = b.apply(relax.Sqrt, b.neg(b.faults.count)).reshaped()
		}
		b.faults.checked = len(b.graph.Layers)
		return b.expand(answer.as(decode.Bool), shape)
	})
}

func (b *builder) countFaults(l *graph.Apply) {
	x := &tensor{shape: []int{1, len(l.In)}, kind: decode.Float64, values: l.In}
	// Every domain is made of the points -1, 0 and 1 and the stretches around them.
	undefined := func(at float64) bool { return !finite(l.F.Eval(at)) }
	var tests []*tensor
	switch {
	case undefined(0.5):
		tests = append(tests, b.less(x, literal(1)))
	case undefined(-0.5) && undefined(0):
		tests = append(tests, b.atMost(x, literal(0)))
	case undefined(-0.5):
		tests = append(tests, b.less(x, literal(0)))
	case undefined(0):
		tests = append(tests, b.equal(x, literal(0)))
	case undefined(1):
		tests = append(tests, b.atMost(x, literal(-1)), b.atLeast(x, literal(1)))
	case undefined(2):
		tests = append(tests, b.less(x, literal(-1)), b.greater(x, literal(1)))
	}
	for _, test := range tests {
		sum := b.total(test).as(decode.Float64)
		if b.faults.count != nil {
			sum = b.add(b.faults.count, sum)
		}
		b.faults.count = sum
	}
}

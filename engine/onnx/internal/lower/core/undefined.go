package core

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/num"
)

// Real arithmetic has no NaN and no infinity while every function stays within its domain. So IsNaN
// and IsInf of a computed value are false there. Where any earlier function leaves its domain, they are
// themselves undefined: their bounds are infinite and their value is NaN, so neither answer is assumed.

// domainErrors counts the arguments outside their domain, in the layers that have been checked.
type domainErrors struct {
	checked int
	count   *Tensor // nil while no function could have any
}

// FalseIfDefined is a tensor of truth values that is false while every function so far stays within its domain, and is
// otherwise undefined.
func (b *Builder) FalseIfDefined(shape []int) *Tensor {
	return b.Exactly(func() *Tensor {
		for _, layer := range b.Graph.Layers[b.domainErrors.checked:] {
			if l, ok := layer.(*graph.Apply); ok {
				b.countDomainErrors(l)
			}
		}
		answer := Literal(0)
		if b.domainErrors.count != nil {
			answer = b.Apply(relax.Sqrt, b.Neg(b.domainErrors.count)).Reshaped()
		}
		b.domainErrors.checked = len(b.Graph.Layers)
		return b.Expand(answer.As(decode.Bool), shape)
	})
}

func (b *Builder) countDomainErrors(l *graph.Apply) {
	x := &Tensor{Shape: []int{1, len(l.In)}, Type: decode.Float64, Values: l.In}
	// Every domain is made of the points -1, 0 and 1 and the stretches around them.
	undefined := func(at float64) bool { return !num.IsFinite(l.F.Eval(at)) }
	var tests []*Tensor
	switch {
	case undefined(0.5):
		tests = append(tests, b.Less(x, Literal(1)))
	case undefined(-0.5) && undefined(0):
		tests = append(tests, b.AtMost(x, Literal(0)))
	case undefined(-0.5):
		tests = append(tests, b.Less(x, Literal(0)))
	case undefined(0):
		tests = append(tests, b.Equal(x, Literal(0)))
	case undefined(1):
		tests = append(tests, b.AtMost(x, Literal(-1)), b.AtLeast(x, Literal(1)))
	case undefined(2):
		tests = append(tests, b.Less(x, Literal(-1)), b.Greater(x, Literal(1)))
	}
	for _, test := range tests {
		sum := b.SumRows(test).As(decode.Float64)
		if b.domainErrors.count != nil {
			sum = b.Add(b.domainErrors.count, sum)
		}
		b.domainErrors.count = sum
	}
}

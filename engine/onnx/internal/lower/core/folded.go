package core

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// This file gives the constant result of a node the value, or the error, that it has in a runtime.

// asComputed is a constant result as a runtime holds it. Where IEEE 754 fixes it, it is that number.
// Otherwise runtimes differ: it gets an error for its last few roundings, besides those of its sums and functions.
// A comparison which that error decides is refused.
func (n *Node) asComputed(t *Tensor, p Rounding) *Tensor {
	const lastRoundings = 8
	format := FormatOf(t.Type)
	held := func(v float64) bool { return format.Round(v) == v }
	if t.errs == nil && t.All(held) {
		if p.Class != IEEE && !n.mode.single && !n.operandsAreSmallIntegers(format) {
			n.MarkUnstated() // the result fits, but a partial sum may not have
		}
		return t
	}
	// A runtime may keep a half in a wider format from one node to the next.
	fixed := p.Class == IEEE && format != graph.Half && format != graph.Brain && n.operandsAreExact()
	out := n.Zeros(t.Type, t.Shape)
	out.Whole, out.Quantized = t.Whole, t.Quantized
	for i := range out.data {
		x := t.At(i)
		switch {
		case fixed: // rounding twice is harmless, as float64 has more than twice the bits
			x = num.Exact(format.Round(x.Mid))
		default:
			x = x.Widen(graph.Error{Relative: max(lastRoundings, p.Result.Relative), Absolute: p.Result.Absolute}, format)
		}
		out.Set(i, x)
	}
	if !fixed && p.Class != IEEE && !n.mode.single {
		n.MarkUnstated()
	}
	return out
}

// foldFunction is f of a constant of some type. In a node that has only constants, the result gets the error that
// a runtime's formula for f may have, which is far more than a few roundings where that formula cancels.
func (b *Builder) foldFunction(f relax.Func, x num.Ball, kind decode.Type) num.Ball {
	y, format := x.Apply(f), b.format(kind)
	if !b.mode.folded || y.Fits(format) {
		return y
	}
	off, _ := machine.ResultError(&graph.Apply{F: f}, graph.Rounding{Format: format})
	if f.Kind == relax.Sin { // its absolute error comes from reducing the angle, so a small angle has little
		off.Absolute *= min(1, math.Abs(x.Mid)+x.Radius)
	}
	if err := off.Relative*math.Abs(y.Mid) + off.Absolute + off.OfArgument*math.Abs(x.Mid); err > 0 {
		y.Radius = num.RoundUp(y.Radius + err)
	}
	return y
}

func (n *Node) operandsAreExact() bool {
	for _, t := range n.Inputs {
		if t != nil && t.errs != nil {
			return false
		}
	}
	return true
}

// operandsAreSmallIntegers reports whether every sum of products of the operands' elements fits a format.
func (n *Node) operandsAreSmallIntegers(format graph.Format) bool {
	bound := 1.0
	for _, t := range n.Inputs {
		if t == nil || !t.IsConstant() || t.IsInteger() {
			continue
		}
		size := 1.0
		for _, v := range t.Floats() {
			if v != math.Trunc(v) {
				return false
			}
			size += math.Abs(v)
		}
		bound *= size
	}
	return bound*format.Unit() < 1
}

// refuseWrapping refuses constant integers that have left their type, where a runtime would wrap around.
func refuseWrapping(t *Tensor) {
	least, most := t.Type.Limits()
	if !t.All(func(v float64) bool { return least <= v && v <= most }) {
		fail.Unsupported("arithmetic on constants that overflows %v", t.Type)
	}
}

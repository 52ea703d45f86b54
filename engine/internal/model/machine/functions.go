package machine

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Error bounds how far a runtime's result is from y = f(x) by Relative·|y| + Absolute + OfArgument·|x|.
type Error struct{ Relative, Absolute, OfArgument float64 }

// ResultError is the error of a layer's results, apart from that of the sums of an Affine.
func ResultError(layer graph.Layer, r graph.Rounding) (off Error, known bool) {
	if r.Format == graph.Exact {
		return Error{}, true
	}
	unit := r.Format.Unit()
	units := Error{Relative: 1}
	apply, isApply := layer.(*graph.Apply)
	_, isProduct := layer.(*graph.Product)
	switch {
	case r.Result != nil:
		units = Error{Relative: r.Result.Relative, Absolute: r.Result.Absolute}
	case isApply && (apply.F.Kind == relax.ReLU || apply.F.Stepwise()):
		return Error{}, true
	case isApply:
		if units, known = functionError(apply.F); !known {
			return Error{}, false
		}
		if hasConstants(apply.F.Kind) {
			unit = max(unit, graph.Single.Unit())
		}
	case !isProduct:
		return Error{}, true
	}
	return Error{
		Relative:   math.Expm1(units.Relative*unit) * (1 + 0x1p-40),
		Absolute:   up(units.Absolute*unit + 4*underflow(r.Format)),
		OfArgument: units.OfArgument * unit,
	}, true
}

// functionError is the error of an elementary function, in unit roundoffs. Each is at least three
// times the largest seen in onnxruntime, but for those that IEEE 754 fixes.
func functionError(f relax.Func) (units Error, known bool) {
	switch f.Kind {
	case relax.Sqrt, relax.Reciprocal:
		return Error{Relative: 2}, true
	case relax.Exp:
		return Error{Relative: 8}, true
	case relax.Pow: // which may be repeated multiplication
		return Error{Relative: 4 + 2*math.Abs(f.Param)}, true
	case relax.Sigmoid, relax.Tanh, relax.Erf, relax.Log, relax.Softplus, relax.Sin, relax.Cos:
		return Error{Relative: 16, Absolute: 16}, true
	case relax.Asin, relax.Acos, relax.Atan, relax.Asinh, relax.Acosh, relax.Atanh:
		return Error{Relative: 32, Absolute: 16}, true
	case relax.Elu:
		return Error{Relative: 16, Absolute: 16 * math.Abs(f.Param)}, true
	case relax.Gelu, relax.GeluTanh, relax.HardSwish:
		return Error{Relative: 16, OfArgument: 16}, true
	}
	return Error{}, false
}

// hasConstants reports whether a function's formula has constants, which onnxruntime holds in float32
// even for a float64 model.
func hasConstants(kind relax.Kind) bool {
	return kind == relax.Gelu || kind == relax.GeluTanh || kind == relax.HardSwish || kind == relax.Erf
}

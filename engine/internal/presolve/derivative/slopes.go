package derivative

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The derivative of each elementwise function is written with the functions that a graph already has, so it needs
// no relaxation of its own.

type vector = []graph.Value

// formulas adds layers to a graph that work on whole vectors.
type formulas struct{ g *graph.Graph }

// slopes returns the derivative of a function other than ReLU at the arguments z, where its results are y.
func (b formulas) slopes(f relax.Func, z, y vector) (vector, error) {
	switch f.Kind {
	case relax.Sigmoid:
		return b.line(-1, b.power(b.line(1, y, -0.5), 2), 0.25), nil
	case relax.Tanh:
		return b.line(-1, b.power(y, 2), 1), nil
	case relax.Exp:
		return y, nil
	case relax.Softplus:
		return b.apply(relax.Sigmoid, z), nil
	case relax.Log:
		return b.apply(relax.Reciprocal, z), nil
	case relax.Sqrt:
		return b.line(0.5, b.power(z, -0.5), 0), nil
	case relax.Reciprocal:
		return b.line(-1, b.power(z, -2), 0), nil
	case relax.Pow:
		if f.Param == 0 {
			return b.line(0, z, 0), nil
		}
		if graph.SumErr(f.Param, -1) == 0 {
			return b.line(f.Param, b.power(z, f.Param-1), 0), nil
		}
	case relax.Sin:
		return b.apply(relax.Cos, z), nil
	case relax.Cos:
		return b.line(-1, b.apply(relax.Sin, z), 0), nil
	case relax.Erf:
		return b.scaled(2/math.SqrtPi, b.apply(relax.Exp, b.line(-1, b.power(z, 2), 0))), nil
	case relax.Gelu: // Φ(z) + z·φ(z)
		gate := b.line(0.5, b.apply(relax.Erf, b.scaled(1/math.Sqrt2, z)), 0.5)
		density := b.scaled(1/(math.Sqrt2*math.SqrtPi), b.apply(relax.Exp, b.line(-0.5, b.power(z, 2), 0)))
		return b.plus(gate, b.times(z, density)), nil
	case relax.GeluTanh: // of z·σ(u), for u = scale·(z + cubic·z³)
		const scale, cubic = 2 * math.Sqrt2 / math.SqrtPi, 0.044715
		linear, cube := b.scaled(scale, z), b.scaled(scale*cubic, b.power(z, 3))
		u := b.plus(linear, cube)
		gate := b.apply(relax.Sigmoid, u)
		rise, err := b.slopes(relax.Func{Kind: relax.Sigmoid}, u, gate)
		return b.plus(gate, b.times(rise, b.plus(linear, b.line(3, cube, 0)))), err
	case relax.Elu: // Decay is e^z below 0, and 1 above
		below := b.line(f.Param, b.apply(relax.Decay, z), 0)
		if f.Param == 1 {
			return below, nil
		}
		return b.plus(below, b.scaled(1-f.Param, b.step(z))), nil
	case relax.HardSwish: // z/3 + 1/2 between -3 and 3, and 1 above
		above := b.step(b.line(1, z, -3))
		between := b.plus(b.step(b.line(1, z, 3)), b.line(-1, above, 0))
		return b.plus(above, b.times(between, b.scaled(1.0/3, b.line(1, z, 1.5)))), nil
	case relax.Asin:
		return b.power(b.line(-1, b.power(z, 2), 1), -0.5), nil
	case relax.Acos:
		return b.line(-1, b.power(b.line(-1, b.power(z, 2), 1), -0.5), 0), nil
	case relax.Atan:
		return b.apply(relax.Share, b.power(z, 2)), nil
	case relax.Asinh:
		return b.power(b.line(1, b.power(z, 2), 1), -0.5), nil
	case relax.Acosh:
		return b.power(b.line(1, b.power(z, 2), -1), -0.5), nil
	case relax.Atanh:
		return b.apply(relax.Reciprocal, b.line(-1, b.power(z, 2), 1)), nil
	case relax.Share: // whose argument is a sum of exponentials or a square, and so never below 0
		return b.line(-1, b.power(y, 2), 0), nil
	case relax.Decay:
		return b.times(b.step(b.line(-1, z, 0)), y), nil
	}
	if f.Stepwise() {
		return nil, fmt.Errorf("the term depends on that input through a step function (%v), which has no derivative at its jumps: %w", f, errors.ErrUnsupported)
	}
	return nil, fmt.Errorf("the derivative of %v is not implemented: %w", f, errors.ErrUnsupported)
}

// step is the derivative of relu(z).
func (b formulas) step(z vector) vector {
	return b.g.Add(&graph.Apply{F: relax.ReLUSlope, In: b.g.Add(graph.KinkArguments(z))})
}

// line is w·x + bias, for exact numbers.
func (b formulas) line(w float64, x vector, bias float64) vector {
	a := graph.Sum([]float64{w}, x)
	a.Bias = slices.Repeat([]float64{bias}, len(x))
	return b.g.Add(a)
}

// scaled is w·x, for a weight that has been rounded.
func (b formulas) scaled(w float64, x vector) vector {
	a := graph.Sum([]float64{w}, x)
	a.WeightErr = 0x1p-52
	return b.g.Add(a)
}

func (b formulas) plus(x, y vector) vector { return b.g.Add(graph.Sum([]float64{1, 1}, x, y)) }

func (b formulas) times(x, y vector) vector { return b.g.Add(&graph.Product{A: x, B: y}) }

func (b formulas) apply(kind relax.Kind, x vector) vector {
	return b.g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: x})
}

func (b formulas) power(x vector, exponent float64) vector {
	if exponent == 1 {
		return x
	}
	return b.g.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: exponent}, In: x})
}

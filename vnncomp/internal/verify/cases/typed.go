package cases

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/half"
	"deepmip/vnnlib"
)

// A query that declares machine types may be evaluated in those types, and the engine allows for that rounding in each
// number that it is given. So we must not simplify in exact arithmetic what rounding could change. A range that is
// empty only in the reals is kept, and so are terms that cancel.

// types holds the input tensors of a query that declares machine types.
type types struct {
	inputs []vnnlib.Tensor
	// An expression is off by at most relative times the magnitudes of its terms, plus absolute.
	relative, absolute float64
}

// typesOf returns nil for a query in the reals.
func (b *builder) typesOf() *types {
	if !b.isTyped() {
		return nil
	}
	const roundings = 16
	t := &types{relative: roundings * 0x1p-53}
	for _, net := range b.query.Networks {
		t.inputs = append(t.inputs, net.Inputs...)
	}
	for _, tensor := range t.inputs {
		switch tensor.Type {
		case "float32":
			t.relative, t.absolute = max(t.relative, roundings*0x1p-24), max(t.absolute, roundings*0x1p-149)
		case "float16":
			t.relative, t.absolute = roundings*0x1p-11, roundings*0x1p-24
		}
	}
	return t
}

func (t *types) round(input int, v float64) float64 {
	switch t.inputs[slices.IndexFunc(t.inputs, func(x vnnlib.Tensor) bool { return input < x.First+x.Len() })].Type {
	case "float32":
		return float64(float32(v))
	case "float16":
		return half.Round(v)
	}
	return v
}

// slack is how far rounding may move a bound that was solved from terms of some total magnitude.
func (t *types) slack(magnitude float64, coef *big.Rat) float32 {
	if t == nil {
		return 0
	}
	return math.Nextafter32(float32((t.relative*magnitude+t.absolute)/magnitudeOf(coef)), math.MaxFloat32)
}

// magnitude is that of a sum, with the one term that makes up for the others. Some terms may be nil.
func (t *types) magnitude(constant *big.Rat, terms []*big.Rat) float64 {
	if t == nil {
		return 0
	}
	sum := magnitudeOf(constant)
	for _, term := range terms {
		if term != nil {
			sum += magnitudeOf(term)
		}
	}
	return 2 * sum
}

func magnitudeOf(r *big.Rat) float64 {
	v, _ := r.Float64()
	return math.Abs(v)
}

// meetWhenRounded reports whether rounding may leave a number between two edges that have none between
// them in the reals. Plain bounds then stay as they are, since the engine rounds them itself.
func (x *box) meetWhenRounded(input int, lower, upper *edge) (meet bool) {
	switch lo, hi := lower.value.Float(), upper.value.Float(); {
	case x.types == nil:
	case lower.slack > 0 || upper.slack > 0:
		meet = lo-float64(lower.slack) <= hi+float64(upper.slack)
	case !lower.strict && !upper.strict:
		meet = x.types.round(input, lo) <= x.types.round(input, hi)
	}
	x.crossed = x.crossed || meet
	return meet
}

// room is how far a side moves outward because its range is empty in the reals.
func (x *box) room(s side) float64 {
	if !x.crossed {
		return 0
	}
	lower, upper := &x.edges[x.find(s&^1)], &x.edges[x.find(s|1)]
	if !lower.set || !upper.set || spansReals(lower, upper) {
		return 0
	}
	return float64(x.edges[x.find(s)].slack)
}

// keepCancelled gives an atom of a typed query, whose exact form is f, the terms that have cancelled in f.
// Each is added and taken off again. That changes nothing in the reals, but the engine charges its rounding.
func (b *builder) keepCancelled(a *atom, g goal, f *form) {
	if b.types == nil || a.known == always {
		return
	}
	lesser, greater, _ := plainSides(g)
	one := variable{kind: vnnlib.Constant}
	sizes, order := map[variable]float64{}, []variable{}
	for _, e := range []vnnlib.Expr{lesser, greater} {
		b.eachSummand(e, 1, func(v variable, size float64) {
			if _, seen := sizes[v]; !seen {
				order = append(order, v)
			}
			sizes[v] += size
		})
	}
	kept := map[variable]float64{one: magnitudeOf(f.constant)}
	for _, t := range f.terms {
		kept[t.variable] = magnitudeOf(t.coef)
	}
	a.constants = sizes[one]
	for _, v := range order {
		size := min(2*sizes[v], math.MaxFloat64) // the constraint is f times a number below 2
		if sizes[v] <= 3*kept[v] {               // the engine's own allowance covers that much
			continue
		}
		if a.known == never {
			row := engine.Linear{Const: min(vnnlib.NumberOf(f.constant).Floor(), math.MaxFloat64)}
			a.constraint, a.known = relaxed(row, g.isStrict())
		}
		if v == one {
			v = b.define("1", engine.Derivation{Op: engine.Max, Args: []engine.Linear{{Const: 1}}}).terms[0].variable
		}
		a.constraint.Terms = append(a.constraint.Terms, engine.Term{Coef: size, Var: v.engineVar()}, engine.Term{Coef: -size, Var: v.engineVar()})
	}
}

// eachSummand visits the variable and the magnitude of each summand of a term that has been linearised
// before. That of a number has the kind Constant.
func (b *builder) eachSummand(e vnnlib.Expr, factor float64, visit func(variable, float64)) {
	args := slices.Collect(e.Args())
	varying := slices.DeleteFunc(slices.Clone(args), isNumber)
	switch op := e.Op(); {
	case op == vnnlib.Add || op == vnnlib.Sub:
		for _, arg := range args {
			b.eachSummand(arg, factor, visit)
		}
	case op == vnnlib.Div && len(varying) == 1 && varying[0] == args[0]:
		divisors, _ := b.lineariseAll(args[1:])
		for _, d := range divisors {
			factor /= magnitudeOf(d.constant)
		}
		b.eachSummand(args[0], factor, visit)
	case op == vnnlib.Mul && len(varying) == 1:
		for _, arg := range args {
			if isNumber(arg) {
				size := 0.0
				b.eachSummand(arg, 1, func(_ variable, part float64) { size += part })
				factor *= size
			}
		}
		b.eachSummand(varying[0], factor, visit)
	default:
		f, err := b.linearise(e)
		if err != nil {
			b.fail(err)
			return
		}
		visit(variable{kind: vnnlib.Constant}, factor*magnitudeOf(f.constant))
		for _, t := range f.terms {
			visit(t.variable, factor*magnitudeOf(t.coef))
		}
	}
}

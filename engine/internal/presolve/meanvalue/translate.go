package meanvalue

import (
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/presolve/prepare"
)

// expression is a term in ξ, d and J(ξ)·d, with what is known of its shape.
type expression struct {
	prepare.Linear
	bend bend
	// degree is the power of t by which its terms grow when d is multiplied by a positive t, or NaN if there is none.
	degree    float64
	readsStep bool // whether it reads d other than through the outputs
}

// bend is the set of ways in which the terms of an expression depend on the difference of the outputs.
type bend uint8

const (
	constant bend = 0
	linear   bend = 1
	convex   bend = 2
	concave  bend = 4
)

func (b bend) negated() bend { return b&linear | b&convex<<1 | b&concave>>1 }

// add adds a multiple of an expression that is one variable, with the coefficient 1.
func (e *expression) add(coef float64, variable expression) {
	if len(e.Terms) == 0 {
		e.degree = variable.degree
	} else if e.degree != variable.degree {
		e.degree = math.NaN()
	}
	if coef < 0 {
		variable.bend = variable.bend.negated()
	}
	e.Terms = append(e.Terms, prepare.Term{Coef: coef, Var: variable.Terms[0].Var})
	e.bend, e.readsStep = e.bend|variable.bend, e.readsStep || variable.readsStep
}

func single(kind prepare.Kind, index int) prepare.Linear {
	return prepare.Linear{Terms: []prepare.Term{{Coef: 1, Var: prepare.Var{Kind: kind, Index: int32(index)}}}}
}

// translator rewrites the expressions of a pair, and collects the derived variables that this takes.
type translator struct {
	*Pair
	derived    []prepare.Derivation
	translated map[int32]*expression // for each derived variable of the pair; nil if it has none
	gradients  []gradient
}

// gradient lists the products of a term's partial derivatives with d.
type gradient struct {
	of       prepare.Linear
	products []prepare.Linear
}

func newTranslator(p *Pair) *translator {
	return &translator{Pair: p, translated: map[int32]*expression{}}
}

func (t *translator) define(op prepare.Op, args ...prepare.Linear) prepare.Linear {
	t.derived = append(t.derived, prepare.Derivation{Op: op, Args: args})
	return single(prepare.Derived, len(t.derived)-1)
}

// expression translates a sum that reads only differences between the two points, and inputs that they share.
func (t *translator) expression(l prepare.Linear) (e expression, ok bool) {
	e.Const, e.Err = l.Const, l.Err
	inputs, outputs := len(t.moves), len(t.network.Outputs)
	combination := prepare.Linear{Err: l.Err} // of the outputs
	coefs := map[prepare.Var]float64{}
	for _, term := range l.Terms {
		if _, repeated := coefs[term.Var]; repeated {
			return e, false
		}
		coefs[term.Var] = term.Coef
	}
	for _, term := range l.Terms {
		i, n := int(term.Var.Index), inputs
		switch {
		case term.Coef == 0:
			continue
		case term.Var.Kind == prepare.Derived:
			variable := t.variable(term.Var.Index)
			if variable == nil {
				return e, false
			}
			e.add(term.Coef, *variable)
			continue
		case term.Var.Kind == prepare.Output:
			n = outputs
		case !t.moves[i%n]:
			e.add(term.Coef, expression{Linear: single(prepare.Input, i%n)})
			continue
		}
		partner := prepare.Var{Kind: term.Var.Kind, Index: int32((i + n) % (2 * n))}
		switch {
		case coefs[partner] != -term.Coef || l.Err != 0 && !l.Symmetric:
			return e, false
		case i < n: // the second point's term stands for both
		case term.Var.Kind == prepare.Input:
			e.add(term.Coef, expression{Linear: single(prepare.Input, i), degree: 1, readsStep: true})
		default:
			combination.Terms = append(combination.Terms, prepare.Term{Coef: term.Coef, Var: partner})
		}
	}
	if len(combination.Terms) > 0 {
		sign := math.Copysign(1, combination.Terms[0].Coef) // a term and its negation share a gradient
		for k := range combination.Terms {
			combination.Terms[k].Coef *= sign
		}
		for _, product := range t.along(combination) {
			e.add(sign, expression{Linear: product, bend: linear, degree: 1})
		}
	}
	return e, true
}

// along returns the terms of the derivative of a combination of outputs along d.
func (t *translator) along(of prepare.Linear) []prepare.Linear {
	if k := slices.IndexFunc(t.gradients, func(g gradient) bool { return of.Err == 0 && reflect.DeepEqual(g.of, of) }); k >= 0 {
		return t.gradients[k].products
	}
	g := gradient{of: of}
	for i, moves := range t.moves {
		if moves {
			partial := t.define(prepare.Derivative, of, single(prepare.Input, i))
			g.products = append(g.products, t.define(prepare.Product, partial, single(prepare.Input, len(t.moves)+i)))
		}
	}
	t.gradients = append(t.gradients, g)
	return g.products
}

// variable translates a derived variable that is a product, a minimum or a maximum, or returns nil.
func (t *translator) variable(index int32) *expression {
	if v, known := t.translated[index]; known {
		return v
	}
	t.translated[index] = nil
	d := t.Derived[index]
	if d.Op != prepare.Product && d.Op != prepare.Min && d.Op != prepare.Max {
		return nil
	}
	square := d.Op == prepare.Product && len(d.Args) == 2 && d.Args[0].Err == 0 && reflect.DeepEqual(d.Args[0], d.Args[1])
	v, args := &expression{}, make([]prepare.Linear, len(d.Args))
	for k, l := range d.Args {
		arg, ok := t.expression(l)
		if !ok {
			return nil
		}
		if arg.Const != 0 && arg.degree != 0 {
			arg.degree = math.NaN()
		}
		switch {
		case d.Op == prepare.Product:
			v.degree += arg.degree
		case k == 0:
			v.degree = arg.degree
		case v.degree != arg.degree:
			v.degree = math.NaN()
		}
		args[k], v.bend, v.readsStep = arg.Linear, v.bend|arg.bend, v.readsStep || arg.readsStep
	}
	switch {
	case v.bend == constant:
	case d.Op == prepare.Max, square && v.bend == linear:
		v.bend |= convex
	case d.Op == prepare.Min:
		v.bend |= concave
	default:
		v.bend |= convex | concave
	}
	v.Linear = t.define(d.Op, args...)
	t.translated[index] = v
	return v
}

package prepare

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// A quotient of two ranges is bounded poorly. But where d is positive, n/d + k <= 0 says that n + k·d <= 0, which is
// linear. So a case that compares quotients becomes one case for each sign that intervals leave their divisor. Rounding
// cannot turn the sign of a network's divisor where there is a proof, since that also shows it to stay clear of 0.

// divisorSign says that a case is only for the points at which a value has a sign.
type divisorSign struct {
	value   graph.Value
	sign    float64 // 0 if it says nothing
	certain bool    // whether there are no other points
}

// quotient is a value that the graph computes as a product with a reciprocal.
type quotient struct {
	dividend, divisor graph.Value
	format            graph.Format // the coarsest on the way
}

func (w *writer) quotientOf(v graph.Value) (q quotient, ok bool) {
	// source looks through copies. It returns nil for a layer that a runtime computes by a formula of its own.
	source := func(v graph.Value) (graph.Layer, int32) {
		for k := w.LayerOf(v); k >= 0; k = w.LayerOf(v) {
			rounding, row := w.Rounding(k), int32(v-w.Start(k))
			if rounding.Result != nil || rounding.Limits != nil {
				break
			}
			if rounding.Format.Unit() > q.format.Unit() {
				q.format = rounding.Format
			}
			a, isCopy := w.Layers[k].(*graph.Affine)
			if isCopy {
				v, isCopy = copied(a, row)
			}
			if !isCopy {
				return w.Layers[k], row
			}
		}
		return nil, 0
	}
	layer, row := source(v)
	product, isProduct := layer.(*graph.Product)
	if _, ranked := w.ranked[v]; ranked || !isProduct || product.Selects {
		return q, false
	}
	for _, factors := range [...][2]graph.Value{{product.A[row], product.B[row]}, {product.B[row], product.A[row]}} {
		layer, at := source(factors[1])
		if l, isApply := layer.(*graph.Apply); isApply && l.F.Kind == relax.Reciprocal {
			q.dividend, q.divisor = factors[0], l.In[at]
			return q, true
		}
	}
	return q, false
}

// quotients returns that of each term of a constraint, if all have one divisor.
func (w *writer) quotients(c Constraint) (all []quotient) {
	if c.Objective != nil || w.check(c.Linear) != nil {
		return nil
	}
	for _, t := range c.Terms {
		q, ok := w.quotientOf(w.Value(t.Var))
		if all = append(all, q); !ok || q.divisor != all[0].divisor {
			return nil
		}
	}
	return all
}

// splitSigns gives a region's cases the signs of their divisors.
func (w *writer) splitSigns(r Region) Region {
	isReciprocal := func(layer graph.Layer) bool {
		l, ok := layer.(*graph.Apply)
		return ok && l.F.Kind == relax.Reciprocal
	}
	if w.Unstated != "" || len(r.Cases) > w.signsLeft || !slices.ContainsFunc(w.Layers, isReciprocal) {
		return r
	}
	w.signsLeft -= len(r.Cases)
	var lo, hi []float64
	split := Region{Box: r.Box}
	for origin, c := range r.Cases {
		k := slices.IndexFunc(c, func(c Constraint) bool { return w.quotients(c) != nil })
		if k < 0 {
			split.Cases, split.origins = append(split.Cases, c), append(split.origins, origin)
			continue
		}
		if lo == nil {
			box, inhabited, err := w.Box(r.Box)
			if err != nil || !inhabited {
				return r
			}
			lo, hi = graph.Intervals(w.Graph, box.Lower, box.Upper)
		}
		d := w.quotients(c[k])[0].divisor
		signs := []divisorSign{{d, 1, false}, {d, -1, false}}
		if (lo[d] > 0 || hi[d] < 0) && c[k].Terms[0].Var.Kind == Output {
			signs = []divisorSign{{d, math.Copysign(1, lo[d]), true}}
		}
		for _, sign := range signs {
			signed := slices.Clone(c)
			for i := range signed {
				if q := w.quotients(c[i]); q != nil && q[0].divisor == d {
					signed[i].divisor = sign
				}
			}
			split.Cases, split.origins = append(split.Cases, signed), append(split.origins, origin)
		}
	}
	return split
}

// mostSigned is how many cases of a problem get such signs, since each region takes a pass of intervals.
const mostSigned = 256

// multipliedOut returns the atoms for a constraint whose divisor has a sign. For a runtime, the rounding of each
// quotient joins the error of its coefficient, and its underflow comes off the constant.
func (w *writer) multipliedOut(c Constraint) (atoms []spec.Atom) {
	w.computes = w.computes || w.format != graph.Exact && !isComparison(c.Linear)
	l, sign := inTypes(c.Linear, w.format), c.divisor.sign
	if len(l.Terms) == 0 { // nothing is known of it
		return []spec.Atom{w.atom(c)}
	}
	var terms []graph.Entry
	off := l.Err
	for k, q := range w.quotients(c) {
		terms = append(terms, graph.Entry{Col: q.dividend, W: -sign * l.Terms[k].Coef})
		if w.run != nil {
			roundings := 4.0
			if l.Terms[k].Var.Kind == Derived {
				roundings *= queryRoundings
			}
			off = max(off, (1+l.Err)*(1+roundings*q.format.Unit())-1+0x1p-50)
			l.Const -= roundings * math.Abs(l.Terms[k].Coef) * q.format.Spacing(0) / max(q.format.Unit(), 0x1p-53)
		}
	}
	if l.Const != 0 {
		terms = append(terms, graph.Entry{Col: c.divisor.value, W: -sign * l.Const})
	}
	w.Peeled, w.layer.WeightErr = true, max(w.layer.WeightErr, off)
	atoms = append(atoms, spec.Atom{Row: w.row(terms, false), Sign: 1})
	if !c.divisor.certain {
		atoms = append(atoms, spec.Atom{Row: w.row([]graph.Entry{{Col: c.divisor.value, W: sign}}, false), Sign: 1})
	}
	return atoms
}

package match

import (
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A stated graph may have fewer functions than the model, or other ones. This file has the identities by which the
// result of a function or a product is a linear form in earlier values.

var (
	relu      = relax.Func{Kind: relax.ReLU}
	square    = relax.Func{Kind: relax.Pow, Param: 2}
	cappedExp = relax.Func{Kind: relax.CappedExp}

	share = between(0, 1)
)

const (
	mostNested = 4       // sums at a time, each of which has a place for every value
	mostKept   = 1 << 22 // terms of definitions
)

func (j *joint) borrow() *sum {
	if j.depth++; j.depth > len(j.sums) {
		j.sums = append(j.sums, &sum{coefs: make([]ball, len(j.constant)), listed: make([]bool, len(j.constant))})
	}
	s := j.sums[j.depth-1]
	s.constant = ball{}
	return s
}

func (j *joint) giveBack() { j.depth-- }

// row returns an affine value as its bias plus a factor times its runs. The balls hold the errors of the model's rows.
func (j *joint) row(v graph.Value) (bias, factor ball, runs []graph.Run, ok bool) {
	a, row := layerOf[*graph.Affine](j.Graph, v)
	if a == nil {
		return ball{}, ball{}, nil, false
	}
	bias, factor = exactly(a.Bias[row]), one
	if v < j.model {
		bias.rad, factor.rad = a.BiasErrOf(row), a.WeightErr
	}
	return bias, factor, j.runs[j.LayerOf(v)][row], true
}

// expanded writes a form in inputs and in the results of functions and products.
func (j *joint) expanded(f form) (out form) {
	if j.depth == mostNested || j.ctx.Err() != nil {
		return f
	}
	s := j.borrow()
	defer j.giveBack()
	for s.addForm(one, f); s.last() >= 0; {
		t := s.pop()
		if t.coef == (ball{}) {
			continue
		}
		if r, ok := j.known(t.value); ok {
			s.addForm(t.coef, form{constant: r})
		} else if d := j.cancelled(t); d != nil {
			s.addForm(t.coef, *d)
		} else if bias, factor, runs, ok := j.row(t.value); ok {
			s.addForm(t.coef, form{constant: bias})
			for _, r := range runs {
				s.addRun(factor.times(t.coef), r)
			}
		} else if d := j.definition(t.value); d != nil && len(d.terms) <= 2 {
			s.addForm(t.coef, *d)
		} else {
			out.terms = append(out.terms, t)
		}
	}
	out.constant = s.constant
	return out
}

// cancelled expands an affine value by itself if its coefficient is uncertain. Otherwise that error would count for each
// of two terms that cancel.
func (j *joint) cancelled(t term) *form {
	if _, _, _, affine := j.row(t.value); !affine || t.coef.rad <= 0x1p-40*math.Abs(t.coef.mid) {
		return nil
	}
	return j.definition(t.value)
}

// less is z - k·y, expanded.
func (j *joint) less(z form, k float64, y graph.Value) form {
	return j.expanded(z.plus(exactly(-k), formOf(y, one)))
}

// factors returns those of a product or a square.
func (j *joint) factors(v graph.Value) (a, b graph.Value, ok bool) {
	if l, i := layerOf[*graph.Product](j.Graph, v); l != nil {
		return l.A[i], l.B[i], true
	}
	l, z := claim.Applied(j.Graph, v)
	return z, z, l != nil && l.F == square
}

// sameOperation reports whether two values are both products, or both results of one function.
func (j *joint) sameOperation(u, v graph.Value) bool {
	_, _, uMultiplies := j.factors(u)
	_, _, vMultiplies := j.factors(v)
	f, _ := claim.Applied(j.Graph, u)
	g, _ := claim.Applied(j.Graph, v)
	return uMultiplies && vMultiplies || f != nil && g != nil && (f.F == g.F || reflect.DeepEqual(f.F, g.F))
}

// sameOperands reports whether two results of the same operation are equal.
func (j *joint) sameOperands(u, v graph.Value) bool {
	equal := func(x, y graph.Value) bool { return x == y || j.less(formOf(x, one), 1, y).isZero() }
	if a, b, ok := j.factors(u); ok {
		c, d, _ := j.factors(v)
		return equal(a, c) && equal(b, d) || equal(a, d) && equal(b, c)
	}
	_, z := claim.Applied(j.Graph, u)
	_, y := claim.Applied(j.Graph, v)
	return equal(z, y)
}

// definition returns a form in earlier values that a value equals, or nil.
func (j *joint) definition(v graph.Value) *form {
	f, tried := j.definitions[v]
	if tried || int(v) < j.Inputs || j.depth == mostNested || j.kept > mostKept {
		return f
	}
	if f = j.define(v); j.ctx.Err() != nil { // f may then be the value itself
		return nil
	}
	if f != nil {
		j.kept += len(f.terms)
	}
	j.definitions[v] = f
	return f
}

func (j *joint) define(v graph.Value) *form {
	if _, _, _, affine := j.row(v); affine {
		return new(j.expanded(formOf(v, one)))
	}
	if a, b, ok := j.factors(v); ok {
		if k, ok := j.known(a); ok {
			return new(formOf(b, k))
		}
		if k, ok := j.known(b); ok {
			return new(formOf(a, k))
		}
		return nil
	}
	switch l, z := claim.Applied(j.Graph, v); {
	case l.F == relu && j.nonnegative[z]:
		return new(formOf(z, one))
	case l.F == relu:
		return j.rectified(formOf(z, one), j.of(z), v)
	case l.F.Kind == relax.Piecewise:
		return j.hinges(l.F.Shape, z, v)
	case l.F.Kind == relax.Share && v >= j.model:
		return j.uncapped(v, z)
	}
	return nil
}

// rectified writes relu(z) in terms of a ReLU of the model that lies below some value, and has the argument y.
// With z = k·y + rest, relu(k·y) is |k|·relu(y) + min(k, 0)·y, and relu(z) exceeds that by some share of the rest.
func (j *joint) rectified(z form, samples fingerprint, below graph.Value) *form {
	if samples.vanishes() { // k is 0
		return new(form{}.plus(share, j.expanded(z)))
	}
	leader, found := j.leader(samples, below)
	if !found {
		return nil
	}
	_, y := claim.Applied(j.Graph, leader)
	k := j.factor(z, samples, y)
	f := formOf(leader, exactly(math.Abs(k)))
	if k < 0 {
		f = f.plus(exactly(k), formOf(y, one))
	}
	return new(f.plus(share, j.less(z, k, y)))
}

// hinges writes a polyline of z as its first piece, plus a ReLU for each turn.
func (j *joint) hinges(p *relax.Polyline, z, result graph.Value) *form {
	from := func(x float64) form { return form{[]term{{z, one}}, exactly(-x)} }
	f, at := form{constant: exactly(p.Y[0])}.plus(exactly(p.Left), from(p.X[0])), j.of(z)
	for i, turn := range turns(p) {
		x := p.X[i]
		hinge := j.rectified(from(x), at.less(x), result)
		if hinge == nil || len(f.terms) > mostKept {
			return nil
		}
		f = f.plus(turn, *hinge)
	}
	return &f
}

// turns lists by how much the slope of a polyline changes at each of its kinks.
func turns(p *relax.Polyline) []ball {
	turns, before := make([]ball, len(p.X)), exactly(p.Left)
	for i := range turns {
		after := exactly(p.Right)
		if i+1 < len(p.X) {
			after = exactly(p.Y[i+1]).minus(exactly(p.Y[i])).over(exactly(p.X[i+1]).minus(exactly(p.X[i])))
		}
		turns[i], before = after.minus(before), after
	}
	return turns
}

// uncapped writes a share of a softmax whose exponentials are capped in terms of the model's share.
//
// The argument z is a sum of exponentials, each with a weight of at least 1. If one reaches the cap, the share is below
// e^-cap with or without the caps. Otherwise the caps change nothing. And the slope of a share lies between -1 and 0.
func (j *joint) uncapped(v, z graph.Value) *form {
	result, found := j.nearest(v, v, func(u graph.Value) bool { return j.sameOperation(v, u) })
	total := j.expanded(formOf(z, one))
	if !found || !(total.constant.mid >= total.constant.rad) {
		return nil
	}
	total.terms = slices.Clone(total.terms)
	for i, t := range total.terms {
		l, exponent := claim.Applied(j.Graph, t.value)
		if l == nil || l.F != cappedExp || t.coef.rad != 0 || t.coef.mid < 1 {
			return nil
		}
		total.terms[i].value, found = j.nearest(t.value, t.value, func(u graph.Value) bool {
			l, y := claim.Applied(j.Graph, u)
			return l != nil && l.F.Kind == relax.Exp && (y == exponent || j.less(formOf(exponent, one), 1, y).isZero())
		})
		if !found {
			return nil
		}
	}
	_, y := claim.Applied(j.Graph, result)
	capped := form{[]term{{result, one}}, between(0, up(2*math.Exp(-relax.ExpCap)))}
	return new(capped.plus(between(-1, 0), j.less(total, 1, y)))
}

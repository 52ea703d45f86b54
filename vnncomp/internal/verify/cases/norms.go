package cases

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// An inequality with squares or absolute values is first read as a sum of such pieces. A single absolute value becomes
// two linear inequalities. A bound on the whole sum also bounds each piece. If the pieces are the inputs' distances
// from a point, the inequality is a ball.

// piece is coef·|inner|, or coef·inner² if its norm is 2.
type piece struct {
	norm  int
	coef  *big.Rat
	inner *form
}

// pieces is the sum of some pieces and a linear rest, which an inequality holds to at most 0.
type pieces struct {
	list []piece
	rest []*form
}

// isCurved reports whether a term is other than linear, as it is written.
func isCurved(e vnnlib.Expr) bool {
	op, factors, first := e.Op(), 0, true
	for arg := range e.Args() {
		if isCurved(arg) || op == vnnlib.Div && !first && !isNumber(arg) {
			return true
		}
		if first = false; op == vnnlib.Mul && !isNumber(arg) {
			factors++
		}
	}
	return op >= vnnlib.Abs && op != vnnlib.Div || factors > 1
}

func isNumber(e vnnlib.Expr) bool {
	return !eval.Mentions(e, vnnlib.Input) && !eval.Mentions(e, vnnlib.Output)
}

// asPieces returns nil for an inequality that is linear, or curved in another way.
func (b *builder) asPieces(g goal) *pieces {
	lesser, greater, plain := plainSides(g)
	if plain || !isCurved(g.expr) {
		return nil
	}
	p := new(pieces)
	if !b.gather(p, lesser, big.NewRat(1, 1)) || !b.gather(p, greater, big.NewRat(-1, 1)) || len(p.list) == 0 {
		return nil
	}
	return p
}

// gather adds a multiple of a term. On an error it gives up, which leaves the error to the usual way.
func (b *builder) gather(p *pieces, e vnnlib.Expr, factor *big.Rat) bool {
	args := slices.Collect(e.Args())
	switch op := e.Op(); {
	case isLong(factor):
		return false
	case !isCurved(e) || isNumber(e):
		f, err := b.linearise(e)
		if err == nil {
			p.rest = append(p.rest, f.times(factor))
		}
		return err == nil
	case op == vnnlib.Abs:
		return b.gatherPiece(p, 1, factor, args[0], args[0])
	case op == vnnlib.Mul || op == vnnlib.Div && !slices.ContainsFunc(args[1:], func(d vnnlib.Expr) bool { return !isNumber(d) }):
		return b.gatherProduct(p, op, args, factor)
	case op != vnnlib.Add && op != vnnlib.Sub:
		return false
	}
	for i, arg := range args {
		signed := factor
		if e.Op() == vnnlib.Sub && (i > 0 || len(args) == 1) {
			signed = new(big.Rat).Neg(factor)
		}
		if !b.gather(p, arg, signed) {
			return false
		}
	}
	return true
}

func (b *builder) gatherProduct(p *pieces, op vnnlib.Op, args []vnnlib.Expr, factor *big.Rat) bool {
	var varying []vnnlib.Expr
	for k, arg := range args {
		if !isNumber(arg) {
			varying = append(varying, arg)
			continue
		}
		f, err := b.linearise(arg)
		if err == nil && op == vnnlib.Div && k > 0 {
			f, err = b.inverse(f)
		}
		if err != nil || isLong(factor) {
			return false
		}
		factor = new(big.Rat).Mul(factor, f.constant)
	}
	if len(varying) == 1 {
		return b.gather(p, varying[0], factor)
	}
	return len(varying) == 2 && b.gatherPiece(p, 2, factor, varying[0], varying[1])
}

// gatherPiece adds a piece whose two factors must be linear, and multiples of each other. It scales
// the inner form to begin with 1.
func (b *builder) gatherPiece(p *pieces, norm int, factor *big.Rat, first, second vnnlib.Expr) bool {
	var inner [2]*form
	coef := new(big.Rat).Set(factor)
	for i, e := range []vnnlib.Expr{first, second}[:norm] {
		if isCurved(e) {
			return false
		}
		f, err := b.linearise(e)
		if err != nil || len(f.terms) == 0 {
			return false
		}
		lead := f.terms[0].coef
		inner[i] = f.times(new(big.Rat).Inv(lead))
		if norm == 1 {
			lead = new(big.Rat).Abs(lead)
		}
		coef.Mul(coef, lead)
	}
	if norm == 2 && !inner[0].equals(inner[1]) {
		return false
	}
	if coef.Sign() != 0 {
		p.list = append(p.list, piece{norm, coef, inner[0]})
	}
	return true
}

// assumePieces takes on an inequality that is a sum of pieces. It reports whether that is all there
// is to it, and whether it agrees with what is assumed.
func (b *builder) assumePieces(g goal, p *pieces) (done, possible bool) {
	rest := total(p.rest)
	if first := p.list[0]; len(p.list) == 1 && first.norm == 1 {
		above := total([]*form{rest, first.inner.times(first.coef)})
		below := total([]*form{rest, first.inner.times(new(big.Rat).Neg(first.coef))})
		if first.coef.Sign() > 0 {
			return true, b.assumeForm(g, above) && b.assumeForm(g, below)
		}
		return b.assumeEither(g, above, below), true
	}
	if !b.isTyped() { // in a machine's arithmetic, x² - 2cx + c² is another function than (x - c)²
		rest = p.completeSquares(rest)
	}
	other := func(q piece) bool { return q.norm != p.list[0].norm || q.coef.Sign() < 0 }
	if len(rest.terms) > 0 || slices.ContainsFunc(p.list, other) {
		return false, true
	}
	budget := new(big.Rat).Neg(rest.constant)
	if budget.Sign() < 0 || budget.Sign() == 0 && g.isStrict() {
		return true, false
	}
	if !b.plain && b.types == nil && p.isTiltedEllipsoid() { // which gets a tighter box, and no further constraints
		return false, true
	}
	for _, q := range p.list {
		if !b.limit(g, q, budget) {
			return true, false
		}
	}
	ball, ok := ballOf(p.list, budget)
	if ok && b.depth == 0 && !b.setsEmitted {
		b.balls = append(b.balls, pendingBall{ball, g})
		return true, true
	}
	return false, true
}

// isTiltedEllipsoid reports whether the pieces are squares that mix a few inputs, and enough to bound them all.
func (p *pieces) isTiltedEllipsoid() bool {
	inputs, mixes := map[variable]bool{}, false
	for _, q := range p.list {
		if q.norm != 2 || !q.inner.ofInputs() {
			return false
		}
		for k, t := range q.inner.terms {
			inputs[t.variable], mixes = true, mixes || k > 0
		}
	}
	return mixes && len(inputs) <= min(len(p.list), mostAxes)
}

// completeSquares moves each linear term of rest into a square of its variable alone, and returns what is left.
func (p *pieces) completeSquares(rest *form) *form {
	if len(rest.terms) == 0 {
		return rest
	}
	squares := map[variable]*piece{}
	for i, q := range p.list {
		if q.norm == 2 && len(q.inner.terms) == 1 {
			squares[q.inner.terms[0].variable] = &p.list[i]
		}
	}
	left := &form{constant: new(big.Rat).Set(rest.constant)}
	for _, t := range rest.terms {
		q := squares[t.variable]
		if q == nil {
			left.terms = append(left.terms, t)
			continue
		}
		// a·(x + d)² + k·x = a·(x + d + h)² - k·(d + h/2), with h = k/2a.
		h := new(big.Rat).Quo(t.coef, new(big.Rat).Add(q.coef, q.coef))
		middle := new(big.Rat).Add(q.inner.constant, new(big.Rat).Mul(h, big.NewRat(1, 2)))
		left.constant.Sub(left.constant, middle.Mul(middle, t.coef))
		q.inner = &form{terms: q.inner.terms, constant: h.Add(h, q.inner.constant)}
	}
	return left
}

// root is a float64 that is at least r, or at least its square root if the norm is 2.
func root(r *big.Rat, norm int) float64 {
	x := vnnlib.NumberOf(r).Ceil()
	if norm == 1 {
		return x
	}
	y := math.Sqrt(x)
	if math.FMA(y, y, -x) < 0 || 0 < x && x < 1e-280 {
		y = math.Nextafter(y, math.Inf(1))
	}
	return y
}

// limit assumes that one piece of a norm of inputs is within the whole budget.
func (b *builder) limit(g goal, q piece, budget *big.Rat) (possible bool) {
	reach := root(new(big.Rat).Quo(budget, q.coef), q.norm)
	if b.isTyped() {
		reach *= typedRoom
	}
	if !q.inner.ofInputs() || math.IsInf(reach, 0) {
		return true
	}
	closed := g.as(vnnlib.LessEq)
	within := &form{constant: new(big.Rat).SetFloat64(-reach)}
	return b.assumeForm(closed, total([]*form{q.inner, within})) &&
		b.assumeForm(closed, total([]*form{q.inner.times(big.NewRat(-1, 1)), within}))
}

// typedRoom covers the rounding of a term in the coarsest type that a query can declare.
const typedRoom = 1 + 0x1p-7

// ballOf returns a ball that holds the points at which some pieces, each of an input of its own, are
// within a budget. Its radius makes up for the rounding of its centre and scales.
func ballOf(list []piece, budget *big.Rat) (ball engine.Ball, ok bool) {
	ball.Norm = list[0].norm
	shift := 0.0
	for _, q := range list {
		if len(q.inner.terms) != 1 || !q.inner.ofInputs() {
			return ball, false
		}
		centre, exact := new(big.Rat).Neg(q.inner.constant).Float64()
		scale := root(new(big.Rat).Quo(list[0].coef, q.coef), q.norm)
		if !(math.Abs(centre) < 1e100 && scale > 1e-100 && scale < 1e100) {
			return ball, false
		}
		if !exact {
			shift += (0x1p-51*math.Abs(centre) + 1e-300) / scale
		}
		ball.Inputs = append(ball.Inputs, q.inner.terms[0].index)
		ball.Centre = append(ball.Centre, centre)
		ball.Scale = append(ball.Scale, scale)
	}
	ball.Radius = root(new(big.Rat).Quo(budget, list[0].coef), ball.Norm)
	if shift > 0 {
		ball.Radius = math.Nextafter(ball.Radius+shift, math.Inf(1))
	}
	return ball, ball.Radius < 1e100
}

// assumeForm takes on that f is at most 0, or below it if g is strict.
func (b *builder) assumeForm(g goal, f *form) (possible bool) {
	a := b.atomOf(g, f)
	if limit, ok := a.bound(g.isStrict(), b.types); ok {
		changed, possible := b.tighten(limit)
		if !changed || !possible || !limit.strict {
			return possible
		}
	}
	return b.push(fact{goal: g, exact: f}, a.constraint, a.row, a.known)
}

// mostEithers is how many magnitudes that are bounded from below may each double the cases.
const mostEithers = 3

// assumeEither takes on that one of two forms is at most 0, if that makes only a few more cases.
func (b *builder) assumeEither(g goal, first, second *form) (done bool) {
	x, y := b.atomOf(g, first), b.atomOf(g, second)
	if b.assumeHole(g, x, y) {
		return true
	}
	if len(b.eithers) == mostEithers || x.known != open || y.known != open {
		return false
	}
	b.eithers = append(b.eithers, [2]engine.Constraint{x.constraint, y.constraint})
	return true
}

func (b *builder) isTyped() bool {
	nets := b.query.Networks
	return b.query.Version > 1 && len(nets[0].Inputs) > 0 && nets[0].Inputs[0].Type != "real"
}

package relax

import "math"

// bend is the sign of a function's curvature on a piece.
type bend int8

const (
	concave  bend = -1
	straight bend = 0
	convex   bend = 1
)

// domain is where a function has a finite real value.
type domain uint8

const (
	allReals domain = iota
	nonNegative
	positive
	nonZero
	upToOne  // in size
	belowOne // in size
	fromOne
	nowhere
)

// span is the closed interval that holds all of a function's values.
type span struct{ lo, hi float64 }

// family is a kind of function that needs more than a fixed list of pieces.
type family uint8

const (
	curve     family = iota // continuous, with the pieces that knots and bends list
	wave                    // sin(x + shift·π)
	threshold               // constant on each side of 0
	staircase               // rises by 1 at each integer plus shift, except perhaps at 0
)

// facts is all that the package knows of a function. A new function needs only an entry.
type facts struct {
	name       string
	at         func(x, param float64) sample
	family     family
	domain     domain
	values     *span     // nil if all reals
	knots      []float64 // where the curvature changes, in rising order and to within rounding
	bends      []bend    // the curvature before, between and after the knots
	kinked     bool      // the knots are kinks rather than inflections
	turns      []float64 // the local extremes, to within rounding
	shift      float64   // see family
	increasing bool      // strictly, on all reals
	reach      *reach    // speeds up a function that is symmetric about its one inflection, at 0
}

var (
	zero      = []float64{0}
	cup       = []bend{convex}
	dome      = []bend{concave}
	cupToDome = []bend{convex, concave}
	domeToCup = []bend{concave, convex}
	dip       = []bend{concave, convex, concave}

	unit        = &span{0, 1}
	signedUnit  = &span{-1, 1}
	nonNegReals = &span{0, math.Inf(1)}
)

var table = [...]facts{
	ReLU:       {name: "Relu", at: reluAt, knots: zero, bends: []bend{straight, straight}, kinked: true},
	Sigmoid:    {name: "Sigmoid", at: sigmoidAt, values: unit, knots: zero, bends: cupToDome, increasing: true, reach: &reach{}},
	Tanh:       {name: "Tanh", at: tanhAt, values: signedUnit, knots: zero, bends: cupToDome, increasing: true, reach: &reach{}},
	Erf:        {name: "Erf", at: erfAt, values: signedUnit, knots: zero, bends: cupToDome, increasing: true, reach: &reach{}},
	Exp:        {name: "Exp", at: expAt, values: nonNegReals, bends: cup, increasing: true},
	Softplus:   {name: "Softplus", at: softplusAt, values: nonNegReals, bends: cup, increasing: true},
	Log:        {name: "Log", at: logAt, domain: positive, bends: dome},
	Sqrt:       {name: "Sqrt", at: sqrtAt, domain: nonNegative, values: nonNegReals, bends: dome},
	Reciprocal: {name: "Reciprocal", at: reciprocalAt, domain: nonZero, knots: zero, bends: domeToCup},
	Sin:        {name: "Sin", at: sinAt, family: wave, values: signedUnit},
	Cos:        {name: "Cos", at: cosAt, family: wave, values: signedUnit, shift: 0.5},
	Gelu: {
		name: "Gelu", at: geluAt,
		knots: []float64{-math.Sqrt2, math.Sqrt2}, bends: dip, turns: []float64{-0.7517915246935645},
	},
	GeluTanh: {
		name: "GeluTanh", at: geluTanhAt,
		knots: []float64{-1.4185040087908283, 1.4185040087908283}, bends: dip, turns: []float64{-0.7524614220710163},
	},
	HardSwish: {
		name: "HardSwish", at: hardSwishAt, values: &span{-0.375, math.Inf(1)},
		knots: []float64{-3, 3}, bends: []bend{straight, convex, straight}, kinked: true, turns: []float64{-1.5},
	},
	Asin:  {name: "Asin", at: asinAt, domain: upToOne, knots: zero, bends: domeToCup},
	Acos:  {name: "Acos", at: acosAt, domain: upToOne, values: nonNegReals, knots: zero, bends: cupToDome},
	Atan:  {name: "Atan", at: atanAt, knots: zero, bends: cupToDome, increasing: true, reach: &reach{}},
	Asinh: {name: "Asinh", at: asinhAt, knots: zero, bends: cupToDome, increasing: true, reach: &reach{}},
	Acosh: {name: "Acosh", at: acoshAt, domain: fromOne, values: nonNegReals, bends: dome},
	Atanh: {name: "Atanh", at: atanhAt, domain: belowOne, knots: zero, bends: domeToCup},
	Gate:  {name: "Gate", at: gateAt, knots: []float64{0, 1}, bends: []bend{straight, straight, straight}, kinked: true},
	Sign:  {name: "Sign", at: signAt, family: threshold},
	Step:  {name: "Step", at: stepAt, family: threshold},
	Floor: {name: "Floor", at: floorAt, family: staircase},
	Trunc: {name: "Trunc", at: truncAt, family: staircase},
	Round: {name: "Round", at: roundAt, family: staircase, shift: 0.5},
	Share: {name: "Share", at: shareAt, values: unit, knots: zero, bends: []bend{straight, convex}, kinked: true},
	Decay: {name: "Decay", at: decayAt, values: unit, knots: zero, bends: []bend{convex, straight}, kinked: true},
	CappedExp: {
		name: "CappedExp", at: cappedExpAt, values: nonNegReals,
		knots: []float64{ExpCap}, bends: []bend{convex, straight}, kinked: true,
	},
	Piecewise: {name: "Piecewise"},
	Pow:       {name: "Pow"},
	Elu:       {name: "Elu"},
}

// The shapes of Pow and Elu, which depend on the parameter.
var (
	undefined     = facts{at: undefinedAt, domain: nowhere}
	one           = facts{at: oneAt, bends: []bend{straight}}
	identity      = facts{at: identityAt, bends: []bend{straight}, increasing: true}
	square        = facts{at: squareAt, values: nonNegReals, bends: cup, turns: zero}
	cube          = facts{at: cubeAt, knots: zero, bends: domeToCup, increasing: true}
	evenPower     = facts{at: powAt, values: nonNegReals, bends: cup, turns: zero}
	oddPower      = facts{at: powAt, knots: zero, bends: domeToCup, increasing: true}
	evenPole      = facts{at: powAt, domain: nonZero, values: nonNegReals, bends: cup}
	oddPole       = facts{at: powAt, domain: nonZero, knots: zero, bends: domeToCup}
	root          = facts{at: powAt, domain: nonNegative, values: nonNegReals, bends: dome}
	fractionPower = facts{at: powAt, domain: nonNegative, values: nonNegReals, bends: cup}
	fractionPole  = facts{at: powAt, domain: positive, values: nonNegReals, bends: cup}
	hugePower     = facts{at: powAt, domain: nowhere}
	risingElu     = facts{at: eluAt, knots: zero, bends: []bend{convex, straight}, kinked: true, increasing: true}
	foldedElu     = facts{at: eluAt, knots: zero, bends: []bend{concave, straight}, kinked: true, turns: zero}
)

func (f Func) facts() *facts {
	switch f.Kind {
	case Pow:
		return powFacts(f.Param)
	case Elu:
		return eluFacts(f.Param)
	}
	return &table[f.Kind]
}

func eluFacts(alpha float64) *facts {
	switch {
	case !finite(alpha):
		return &undefined
	case alpha > 0:
		return &risingElu
	}
	return &foldedElu
}

// largestExponent keeps the error of math.Pow, which grows with the exponent, far below 1.
const largestExponent = 1 << 24

func powFacts(p float64) *facts {
	switch p {
	case 2:
		return &square
	case 3:
		return &cube
	case 0:
		return &one
	case 1:
		return &identity
	case 0.5:
		return &table[Sqrt]
	case -1:
		return &table[Reciprocal]
	}
	whole := p == math.Trunc(p)
	switch {
	case !(math.Abs(p) <= largestExponent):
		return &hugePower
	case !whole && p < 0:
		return &fractionPole
	case !whole && p < 1:
		return &root
	case !whole:
		return &fractionPower
	case p < 0 && int(p)%2 == 0:
		return &evenPole
	case p < 0:
		return &oddPole
	case int(p)%2 == 0:
		return &evenPower
	}
	return &oddPower
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

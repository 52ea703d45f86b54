// Package relax holds the elementwise functions of a network and the lines that enclose them.
package relax

// Kind names an elementwise function.
type Kind uint8

// The functions. Those that ReLU can express, such as Abs and Clip, are written with it instead.
const (
	ReLU       Kind = iota
	Sigmoid         // 1/(1+e^-x)
	Tanh            // hyperbolic tangent
	Exp             // e^x
	Log             // natural logarithm
	Sqrt            // square root
	Reciprocal      // 1/x
	Pow             // x^Param
	Sin             // sine
	Cos             // cosine
	Erf             // the error function
	Gelu            // x·Φ(x)
	GeluTanh        // the tanh approximation of Gelu
	Elu             // x above 0, Param·(e^x-1) below
	Softplus        // log(1+e^x)
	HardSwish       // x·clip(x/6+1/2, 0, 1)
	Sign            // -1, 0 or 1
	Step            // 1 above 0, otherwise 0
	Floor           // round down
	Trunc           // round towards 0
	Round           // round to nearest, halves to even
	Gate            // x clipped to [0, 1]; enclosed by level lines only, so nothing passes back through it
	Asin            // inverse sine
	Acos            // inverse cosine
	Atan            // inverse tangent
	Asinh           // inverse hyperbolic sine
	Acosh           // inverse hyperbolic cosine
	Atanh           // inverse hyperbolic tangent
	Share           // 1/(1+x) from 0 up, and 1 below
	Decay           // e^x up to 0, and 1 above
	CappedExp       // e^x up to ExpCap, and level above
	Piecewise       // a Polyline
)

// Func is an elementwise function. It is comparable.
type Func struct {
	Kind  Kind
	Param float64
	Shape *Polyline // of the kind Piecewise
}

// ReLUSlope is Step as the derivative of a ReLU. It is enclosed by level lines only: a sloping one seldom cancels with
// anything, and brings in the errors of all the layers before.
var ReLUSlope = Func{Kind: Step, Param: 1}

// Line is Slope·x + Offset, with both numbers taken as exact.
type Line struct{ Slope, Offset float64 }

// Hull encloses a function on a range. Every line is valid on the whole range. On each side the
// middle line is the best single choice, and its neighbours are tightest at the range's lower and
// upper end. Any mixture of valid lines is valid, so an optimiser may move between them.
type Hull struct{ Below, Above [3]Line }

// Package plan lays a graph out for the kernels, and works out the allowances for their rounding.
//
// Every neuron is one row of the kernels' matrices. An activation shares the rows of the affine
// map before it, so a row holds first the argument and then the result. A View lists the rows and
// weights that a pass touches; narrowing it drops dead and irrelevant neurons without copying weights.
package plan

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/relax"
)

// Kind says how a layer's rows are computed.
type Kind uint8

// The kinds of layer.
const (
	Input   Kind = iota
	Linear       // an affine map
	ReLU         // an affine map, then ReLU
	Curve        // an affine map, then another function
	Product      // products of earlier rows, none of which is an activation's
)

// Chunk is the most terms that a pass may add up in the plan's own precision before it moves the
// sum to float64.
const Chunk = 120

// Plan is a graph laid out in the precision T. It is read-only.
type Plan[T cpu.Float] struct {
	Layers []Layer[T] // the first is the inputs, and the last holds the graph's outputs in order
	Inputs []int      // the graph's input for each row of the first layer
	Full   View       // all that the outputs depend on
	Bias   []T
	Noise  []T    // bounds the error of each bias, and of adding it
	Factor []bool // whether a product reads the row
	// Kinks pairs each row of Step with the row of a ReLU that has the same argument, if there is one, both ways. The
	// step is then the ReLU's derivative, and one split settles both.
	Kinks map[int32]int32
	// Sets, unless nil, confine the inputs. Whoever compiles the plan may set it before any use.
	Sets *support.Layout
	// SplitFactors, likewise, lets a search split the factors of products, and gives them multipliers.
	SplitFactors bool
}

// Layer is a run of rows.
type Layer[T cpu.Float] struct {
	Kind       Kind
	F          relax.Func
	Start, End int32
	Weights    []T
	// Depth is the most nonlinear layers on a path from the inputs to this layer's arguments.
	Depth int
	// Forward bounds the relative error that any reader of these rows makes in a product with
	// them. Backward bounds the relative error of the coefficients that the readers pass back.
	Forward, Backward T
	// Maxima, unless nil, says that the rows are maxima, and of what.
	Maxima []Maximum
	// Switches, unless nil, says that the rows are products whose first factor is 0 or 1, and lists the rows of Step
	// that those factors are the results of.
	Switches []int32
	// OfSlopes says that the rows only copy the derivatives of ReLUs, so no backward pass can tighten them.
	OfSlopes bool
	// Gated says that every path from the inputs to this layer's arguments passes through a threshold function.
	Gated bool
}

// Maximum is the larger of the results of the rows X and Y. It is computed as Y plus the row Difference, which is
// exactly relu(X - Y) and lies in the layer before.
type Maximum struct{ X, Y, Difference int32 }

// Threshold reports whether the layer's function has a single jump, at 0, and is constant otherwise.
func (l *Layer[T]) Threshold() bool { return l.Kind == Curve && l.F.Threshold() }

// Rows is the number of rows.
func (p *Plan[T]) Rows() int { return len(p.Bias) }

// Top is the index of the last layer.
func (p *Plan[T]) Top() int { return len(p.Layers) - 1 }

// LayerOf is the index of a row's layer.
func (p *Plan[T]) LayerOf(row int32) int {
	k := 0
	for p.Layers[k].End <= row {
		k++
	}
	return k
}

// Has reports whether there is a layer of some kind.
func (p *Plan[T]) Has(kind Kind) bool {
	for i := range p.Layers {
		if p.Layers[i].Kind == kind {
			return true
		}
	}
	return false
}

// HoldsFactors reports whether the unstable rows of layer k are factors that may be split.
func (p *Plan[T]) HoldsFactors(k int) bool { return p.SplitFactors && p.Layers[k].Kind == Linear }

// Splittable reports whether a search may split the unstable rows of layer k.
func (p *Plan[T]) Splittable(k int) bool {
	return p.Layers[k].Kind == ReLU || p.Layers[k].Kind == Curve || p.HoldsFactors(k)
}

// Shallow reports whether no activation depends on another.
func (p *Plan[T]) Shallow() bool {
	return !slices.ContainsFunc(p.Layers, func(l Layer[T]) bool { return l.Depth > 1 })
}

// Unit is the largest relative error of one rounded operation in T.
func Unit[T cpu.Float]() float64 { return pick[T](0x1p-24, 0x1p-53) }

// Huge is the magnitude from which a value counts as unbounded.
func Huge[T cpu.Float]() float64 { return pick[T](1e15, 1e130) }

// Tiny covers underflow: it exceeds 10¹² times the least positive T, times Huge.
func Tiny[T cpu.Float]() float64 { return pick[T](1e-17, 1e-180) }

func pick[T cpu.Float](single, double float64) float64 {
	if cpu.Single[T]() {
		return single
	}
	return double
}

// Up is the least T that is at least x.
func Up[T cpu.Float](x float64) T {
	t := T(x)
	if float64(t) < x {
		return T(math.Nextafter32(float32(t), float32(math.Inf(1))))
	}
	return t
}

// Down is the greatest T that is at most x.
func Down[T cpu.Float](x float64) T { return -Up[T](-x) }

// Curved reports whether splitting at every kink still leaves more than a linear program over a box.
func (p *Plan[T]) Curved() bool {
	bent := func(l Layer[T]) bool { return l.Kind == Product || l.Kind == Curve && l.F.Kind != relax.Piecewise }
	return p.Sets != nil || slices.ContainsFunc(p.Layers, bent)
}

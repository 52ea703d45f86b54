package bound

import (
	"context"
	"math"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// SweepBounder is all that a sweep needs for the goals in one layer. It gets their bounds as those of nodes. To choose
// the goals, to make cutting planes and to reduce a network, it also looks at the coefficients of their passes.
type SweepBounder[T float32 | float64] interface {
	NodeBounder
	// Pass runs a backward pass for each of up to Width goals, and calls use with what they found, which is valid for
	// that long. It does not call use if the context ends first, or a device fails.
	Pass(ctx context.Context, goals []spec.Goal, o PassOptions, use func(*Passes[T]))
}

// PassOptions say how a backward pass treats the unstable neurons.
type PassOptions struct {
	Lines Lines
	// Schedule improves Optimized lines. The results are those of the last pass.
	Schedule Schedule
}

// Lines is a choice of relaxation.
type Lines uint8

const (
	// Optimized lines start as DeepPoly's, and come with the cutting planes that the intermediate bounds have.
	Optimized Lines = iota
	// Parallel lines have the slope of the chord on both sides of a ReLU, and no cutting planes.
	Parallel
	// NoLines leaves the results of the unstable neurons and the inputs as terms of the goal. Such a pass is exact apart
	// from rounding. The network must have no products.
	NoLines
)

// Passes are the backward passes of some goals.
type Passes[T float32 | float64] struct {
	// Terms lists, for each layer below the goals, the inputs or the unstable neurons that they may depend on.
	Terms [][]Term
	// Result has the coefficient of each input, and of the result of each activation. With Optimized lines, Argument has
	// that of each term's argument, and Primal has its mean value at the maximisers of the steps.
	Result, Argument, Primal []T
	// Constants has what is left of each goal. With NoLines that is all but its terms. Otherwise it is the largest value
	// in the box of the plane above the goal, whose slopes are the coefficients of the inputs.
	Constants []Constant
}

// Term is an input or a neuron. Its numbers for the ith goal are at the place At+i.
type Term struct {
	Row int32
	At  int
}

// Constant is a sum, with a bound on the rounding of the pass that led to it.
type Constant struct{ Sum, Err float64 }

// Upper is at least the true sum. It is +Inf if anything was not finite.
func (c Constant) Upper() float64 {
	x := c.Sum + c.Err
	if x-x != 0 {
		return math.Inf(1)
	}
	return x + 0x1p-51*math.Abs(x)
}

// EachPass runs the passes of any number of goals, in batches that the bounder's workers share. It calls use with the
// number of the worker, and the place of the batch's first goal.
func EachPass[T float32 | float64](ctx context.Context, b SweepBounder[T], goals []spec.Goal, o PassOptions, use func(worker, first int, p *Passes[T])) {
	width := b.Width()
	work.Of(ctx).Each(b.Workers(ctx), (len(goals)+width-1)/width, func(worker, i int) {
		if first := i * width; work.Proceed(ctx) {
			b.Pass(ctx, goals[first:min(first+width, len(goals))], o, func(p *Passes[T]) { use(worker, first, p) })
		}
	})
}

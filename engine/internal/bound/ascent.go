package bound

import "context"

// Climber takes all the steps of a run of PGD by itself, as a device must to be of use. It is safe for concurrent use.
type Climber[T float32 | float64] interface {
	// Width is the number of points in a run.
	Width() int
	// Climb moves each point to the best place that its steps have passed, and sets its margin. If it reports false it
	// has changed nothing, because the context has ended or the device has failed.
	Climb(ctx context.Context, a Ascent[T]) bool
}

// Ascent is a run of PGD. Each step moves a point by the signs of its momentum, towards the worst atom of its case. A
// point with an odd number heeds all the atoms that fail.
type Ascent[T float32 | float64] struct {
	// Maximisers are the points, of which each has a case.
	Maximisers[T]
	Steps int
	// Fade says that the leaks shrink after each step, by the factor that Fading gives.
	Fade bool

	// The rest has a number for each point.

	Size   []T       // the first step, as a share of the box
	Decay  []float64 // the factor by which the steps shrink
	Keep   []T       // the share of the momentum that a step keeps
	Leak   []T       // the gradient that a ReLU passes where it is flat
	Margin []float64 // the least of the case's atoms
}

// Fading keeps a leak in proportion to about the square of the steps that are left.
func Fading(left int) float64 { return max(1-2/float64(left), 0) }

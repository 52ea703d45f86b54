// Package bound is the interface between branch and bound and whatever computes the bounds.
//
// A search knows nothing of networks, precisions or memory layouts. It hands a batch of subproblems to a
// Bounder, and gets back for each one an upper bound, advice on how to split it, and a handle on the proof.
// A subproblem is a Node in the search on neurons, and a Box in the search on inputs. Both are plain data,
// so a search can keep millions of them, and hand any of them to any worker.
//
// A Bounder owns its memory and chooses how many subproblems it takes at once. One call does all the work
// on a batch, including the whole optimisation of its relaxations, so an implementation on a device need not
// return to the host in between. Package crown has the implementation for the CPU.
//
// Everything here is an upper bound on a spec.Goal, which is the least of some linear functions of the
// neurons. A counterexample makes its goal at least 0, so a bound below 0 closes a subproblem. A neuron is
// named by its row in the plan of the network.
package bound

import (
	"context"

	"deepmip/engine/internal/model/spec"
)

// Bounder lends out workers of the type W, which is NodeWorker or BoxWorker. It is safe for concurrent use.
type Bounder[W any] interface {
	// Width is the most subproblems that one call of a worker can bound. A call costs about the same however
	// few it is given.
	Width() int
	// Workers is the most workers that it pays to use at the same time.
	Workers(ctx context.Context) int
	// Lend calls use with a worker that is the caller's alone for that long. Its work counts for the task of ctx.
	Lend(ctx context.Context, use func(W))
}

// Schedule is a run of Adam steps on the slopes α and the multipliers β. The rate shrinks by the factor Decay
// after each step.
type Schedule struct {
	Steps       int
	Rate, Decay float64
}

// Maximisers are the inputs at which the relaxations of a batch reach their bounds. They are often
// counterexamples, or near one, so an attack starts from them.
type Maximisers[T float32 | float64] struct {
	// Cases has the case that each point might meet, or nil for a point that is of no interest.
	Cases []*spec.Case
	// Rows lists the input rows that the bounds depend on. The points say nothing of the others.
	Rows []int32
	// X holds the points, and Lo and Hi the box that each lies in. Point i has its value for a row at
	// row*len(Cases)+i.
	X, Lo, Hi []T
}

// Attacker looks for counterexamples among the points that a Bounder finds. The points stay in the bounder's
// precision and memory, so a search never sees them: it only says when they are worth an attack.
type Attacker[T float32 | float64] interface {
	// RunFrom tries some points, and takes that many gradient steps from each. It must not keep them.
	RunFrom(ctx context.Context, points Maximisers[T], steps int)
	// Offer tries one point, which has a value for each input row. It reports whether that is a counterexample.
	Offer(c *spec.Case, point []float64) bool
}

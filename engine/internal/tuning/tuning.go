// Package tuning holds the thresholds that choose between the engine's paths.
//
// They change how fast an answer comes, and never which answer is right. Most of them keep a path for
// large problems. So the randomised tester draws them at random, and its small graphs then take every path.
// Step sizes and other constants that choose no path stay beside the code that uses them.
package tuning

import (
	"context"
	"math"

	"deepmip/engine/internal/work"
)

// Tuning is a set of thresholds. The work of a pass is that of plan.View.Work.
type Tuning struct {
	// Briefly is the work that a step gets when a more general one is still to come.
	Briefly work.Amount

	// A proof for the worst case of rounding is tried first on a graph that has at most WorstCaseWeights
	// weights, and whose relative errors add up to at most WorstCaseError.
	WorstCaseWeights int
	WorstCaseError   float64
	// In an optimisation it also needs a margin of WorstCaseRoom times the rounding at the best point.
	WorstCaseRoom float64
	// Up to QuickIntervals weights, intervals take so little time that they run before an allowance for rounding
	// is guessed.
	QuickIntervals int
	// From SingleNoise weights on, the rounding of a layer is estimated in float32.
	SingleNoise int
	// Beyond FormulaWeights weights, a graph with few inputs is not worth reading as a propositional formula.
	FormulaWeights int

	// A graph with more than LargeValues values takes seconds to plan, and so first gets a forward pass as it was
	// loaded. Each varying input is a generator of that pass if there are at most ZonotopeInputs.
	LargeValues, ZonotopeInputs int
	// Tolerance is the radius that such a pass keeps its residuals within, relative to the values, where the
	// margin is wide.
	Tolerance float64
	// No plan is made of a graph with more than PlannedValues values, even if it would fit the memory.
	PlannedValues int
	// On a graph with more than RuntimeFirstValues values, the judge asks the runtime before it estimates the rounding.
	RuntimeFirstValues int
	// A box of whole numbers is enumerated if it has at most MostPoints points.
	MostPoints int
	// A graph that reads its inputs only through steps is written as tables on their cells if it has at most
	// CellWeights weights, of which at most TailWeights are left outside the tables.
	CellWeights, TailWeights int

	// Up to FewRegions regions can each afford root bounds of their own. Beyond that, those in which at most
	// FewInputs inputs vary share one search on inputs.
	FewRegions, FewInputs int
	// AlikeRegions is how many regions that vary the same inputs repay a partial evaluation of their own.
	AlikeRegions int
	// SplitInputs is the most varying inputs for which halving the box can finish.
	SplitInputs int
	// LargePass is the work of a pass from which the search on inputs gives each box all the lanes.
	LargePass int
	// FirstBudget is the work of the first tightening, for each layer.
	FirstBudget float64
	// A search moves to a reduced network if a pass over that is ReductionGain times cheaper.
	ReductionGain float64
	// IdealUnstable is the number of unstable ReLUs in a single hidden layer from which their ideal encoding is tried.
	IdealUnstable int
	// Branch and cut applies up to LPColumns inputs and unstable neurons, if the share LeastTwins of those neurons
	// have a twin.
	LPColumns  int
	LeastTwins float64
	// LastResort is how many times longer it waits on a network with fewer twins.
	LastResort float64

	// A sweep carries a single box, and no lanes, if more than OneBoxInputs inputs vary. It then gives the lanes to
	// the pixels of a convolution, if that fills at least TileFill of them on average.
	OneBoxInputs, TileFill int
	// SharedLayer is the work of a layer from which several cores share its products in a forward pass.
	SharedLayer int
	// The unstable ReLUs of a layer are first bounded on the side nearer 0 if they have more than FewSides sides for
	// each worker, counting at least four workers. With fewer, two steps would leave more lanes idle than they save.
	FewSides int
	// A layer of ReLUs with more than ScreenedSides sides to bound may get shallow passes first.
	ScreenedSides int

	// SweepCores is about how many cores a sweep of one box keeps busy, or the smallest round of branching.
	SweepCores int
	// WorkersPerQueue is how many workers of a search can use one queue of nodes at every batch.
	WorkersPerQueue int
	// A node that seems to need more than TighteningDepth further splits has its neurons tightened instead.
	TighteningDepth float64
	// At most CasesPerBox cases share a box, since every lane of every worker keeps some numbers for each. If more
	// than AttackedCases are open in it, they take turns in the attack, which runs the rows of every case.
	CasesPerBox, AttackedCases int
	// Of a case with more than four times BindingAtoms atoms, each box bounds only that many.
	BindingAtoms int

	// From a pass of CostlyPass on, the first attack takes a single step. From LatePass on it also waits for the
	// root bounds, which cost about as much and leave as little as a seventh of the network alive.
	CostlyPass, LatePass int
	// With more than FewSteps step functions, if they are a good part of the neurons, the attack gets most of the work.
	FewSteps int

	// LooseDelay is the work that the main proof of an optimisation gets before looser thresholds are proved beside it.
	LooseDelay work.Amount
	// ShortestSlice is the least work, for each core, between two estimates of what a search has left to do.
	ShortestSlice work.Amount
	// DeviceAfter is the work of the searches, for each core, after which they look for a GPU.
	DeviceAfter work.Amount
	// DeviceSweep is the least work, for each core, of a pass for all the goals in a layer that a GPU takes from the cores.
	DeviceSweep work.Amount
	// Only, unless it is empty, names the one search to run where several apply.
	Only string
}

// Default returns the thresholds that users get.
func Default() Tuning {
	return Tuning{
		Briefly: 200 * work.Millisecond,
		// Within these limits a worst-case proof takes only a few percent more work than one in the reals. The error is
		// that of about 7,000 float32 terms on the way through the network.
		WorstCaseWeights:   1 << 22,
		WorstCaseError:     4e-4,
		WorstCaseRoom:      64,
		FormulaWeights:     1 << 16,
		SingleNoise:        1 << 18,
		QuickIntervals:     1 << 20,
		LargeValues:        1 << 20,
		PlannedValues:      math.MaxInt,
		ZonotopeInputs:     1024,
		Tolerance:          0.2,
		RuntimeFirstValues: 1 << 21,
		MostPoints:         1 << 14,
		CellWeights:        1 << 22,
		TailWeights:        1 << 17,
		FewRegions:         8,
		FewInputs:          8,
		SplitInputs:        32,
		LargePass:          1e6,
		FirstBudget:        1e8,
		ReductionGain:      1.5,
		IdealUnstable:      256,
		LPColumns:          512,
		LeastTwins:         0.25,
		LastResort:         25,
		OneBoxInputs:       48,
		TileFill:           3,
		SharedLayer:        1e5,
		FewSides:           32,
		ScreenedSides:      512,
		SweepCores:         8,
		WorkersPerQueue:    8,
		TighteningDepth:    32,
		CasesPerBox:        1024,
		AttackedCases:      256,
		BindingAtoms:       64,
		AlikeRegions:       128,
		FewSteps:           1000,
		CostlyPass:         1e7,
		LatePass:           3e7,
		LooseDelay:         100 * work.Millisecond,
		DeviceSweep:        work.Millisecond,
		DeviceAfter:        500 * work.Millisecond,
		ShortestSlice:      work.Millisecond / 2,
	}
}

type key struct{}

// With returns a context whose runs use some thresholds.
func With(ctx context.Context, t Tuning) context.Context { return context.WithValue(ctx, key{}, t) }

// Of returns the thresholds of a context.
func Of(ctx context.Context) Tuning {
	if t, ok := ctx.Value(key{}).(Tuning); ok {
		return t
	}
	return Default()
}

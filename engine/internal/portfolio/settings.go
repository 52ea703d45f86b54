package portfolio

import (
	"context"
	"math"

	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// Method is a way of bounding a network; engine.Method describes each.
type Method uint8

// The methods.
const (
	Auto Method = iota
	DeepPoly
	AlphaCROWN
	MiniMIP
	DeepMIP
	PRIMA
)

// Settings are engine.Options with the defaults filled in.
type Settings struct {
	Method     Method
	Arithmetic Arithmetic
	HiGHS      *highs.Library // nil for the built-in solver
	NoAttack   bool
	Threads    int
	Budget     int
	Memory     int64
	// Horizon is the reading of the meter at which the run is expected to be cut off, or work.Never.
	Horizon work.Amount
	// Certifying says that a certificate is being recorded. An inference that the checker has no rule
	// for is then skipped.
	Certifying bool
	// Progress, if set, is told of each step.
	Progress func(Progress)
}

// Progress is engine.Progress.
type Progress struct {
	Stage string
	Open  int
	Gap   float64
	Nodes int64
}

// The names of the stages.
const (
	stageFirst    = "simplification"
	stageAttack   = "the attack"
	stageDeepPoly = "DeepPoly"
	stageAlpha    = "α-CROWN"
	stagePRIMA    = "PRIMA"
	stageMiniMIP  = "MiniMIP"
	stageDeepMIP  = "DeepMIP"
	stageIdeal    = "the ideal encoding"
	stageDeep     = "DeepMIP, branching in any layer"
	stageNeurons  = "the search on neurons"
	stageFrozen   = "the search on a cut-down network"
	stageInputs   = "the search on inputs"
	stageNoise    = "the allowance for rounding"
	stageHunt     = "the search for rounding errors"
	stageExact    = "exact arithmetic"
)

// reporter keeps the progress of a run, and passes it on.
type reporter struct {
	last     Progress
	limits   *bab.Limits // counts the nodes
	listener func(Progress)
}

func newReporter(s Settings) *reporter {
	// A refutation needs the same nodes in any order, and a small heap is a fast one.
	memory := min(s.Memory/4, 32<<20*int64(s.Threads))
	return &reporter{
		last:     Progress{Stage: stageFirst, Gap: math.Inf(1)},
		limits:   &bab.Limits{Memory: memory, ClosedHalves: s.Certifying},
		listener: s.Progress,
	}
}

func (r *reporter) report(stage string, open int, gap float64) {
	r.last = Progress{Stage: stage, Open: open, Gap: gap}
	if r.listener != nil {
		r.listener(r.progress())
	}
}

// enter reports a stage that has no bound of its own yet.
func (r *reporter) enter(stage string, open int) { r.report(stage, open, r.last.Gap) }

func (r *reporter) progress() Progress {
	p := r.last
	p.Nodes = r.limits.Nodes.Load()
	return p
}

// visit enters a stage, and returns a function that goes back to the one before unless the context has ended.
func (r *reporter) visit(ctx context.Context, stage string, open int) (leave func()) {
	before := r.last.Stage
	r.enter(stage, open)
	return func() {
		if ctx.Err() == nil {
			r.last.Stage = before
		}
	}
}

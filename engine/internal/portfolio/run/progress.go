package run

import (
	"context"
	"math"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/model/spec"
)

// Progress is engine.Progress.
type Progress struct {
	Stage string
	Open  int
	Gap   float64
	Nodes int64
}

// The names of the stages.
const (
	StagePresolve       = "presolve"
	StageHints          = "the hints"
	StageAttack         = "PGD"
	StageIntervals      = "intervals"
	StageZonotopes      = "zonotopes"
	StageSAT            = "the SAT solver"
	StageMeanValue      = "the mean value theorem"
	StageEnumeration    = "enumeration"
	StageDeepPoly       = "DeepPoly"
	StageAlpha          = "α-CROWN"
	StagePRIMA          = "PRIMA"
	StageMiniMIP        = "MiniMIP"
	StageDeepMIP        = "DeepMIP"
	StageIdeal          = "the ideal encoding"
	StageBranching      = "DeepMIP, branching in any layer"
	StageNeurons        = "branch and bound on neurons"
	StageDevice         = "branch and bound on neurons, on a device"
	StageReduce         = "reducing the network"
	StageInputs         = "branch and bound on inputs"
	StageDeviceInputs   = "branch and bound on inputs, on a device"
	StageCells          = "branch and bound on cells"
	StageCuts           = "branch and cut"
	StageAllowance      = "the allowance for rounding"
	StageRoundingAttack = "the rounding attack"
	StageExact          = "exact arithmetic"
)

// Reporter keeps the progress of a run, and passes it on. It is safe for concurrent use.
type Reporter struct {
	nodes    *atomic.Int64
	listener func(Progress) // may be nil

	mu        sync.Mutex
	last      Progress
	concluded bool
}

func newReporter(nodes *atomic.Int64, listener func(Progress)) *Reporter {
	return &Reporter{nodes: nodes, listener: listener, last: Progress{Stage: StagePresolve, Gap: math.Inf(1)}}
}

// Fork returns a reporter that goes on from the progress so far, and tells only its own listener.
func (r *Reporter) Fork(listener func(Progress)) *Reporter {
	return &Reporter{nodes: r.nodes, listener: listener, last: r.Progress()}
}

// Progress is the latest report.
func (r *Reporter) Progress() Progress {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.last
	p.Nodes = r.nodes.Load()
	return p
}

// Report gives the stage, the number of open cases, and the worst of their bounds.
func (r *Reporter) Report(stage string, open int, gap float64) {
	r.update(func(p *Progress) { p.Stage, p.Open, p.Gap = stage, open, gap })
}

// Enter reports a stage that has no bound of its own yet.
func (r *Reporter) Enter(stage string, open int) {
	r.update(func(p *Progress) { p.Stage, p.Open = stage, open })
}

// Visit enters a stage, and returns a function that goes back to the one before unless the context has ended.
func (r *Reporter) Visit(ctx context.Context, stage string, open int) (leave func()) {
	before := r.Progress().Stage
	r.Enter(stage, open)
	return func() {
		if ctx.Err() == nil {
			r.update(func(p *Progress) { p.Stage = before })
		}
	}
}

// Conclude names the stage that has decided the run. What the others report as they stop is ignored.
func (r *Reporter) Conclude(stage string) {
	r.update(func(p *Progress) { p.Stage, r.concluded = stage, true })
}

// Credited returns a judge of an attack's points that names the attack as the deciding stage if it accepts one.
func (r *Reporter) Credited(judge func(*spec.Case, []float64) bool) func(*spec.Case, []float64) bool {
	return func(c *spec.Case, x []float64) bool {
		found := judge(c, x)
		if found {
			r.Conclude(StageAttack)
		}
		return found
	}
}

func (r *Reporter) update(change func(*Progress)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.concluded {
		return
	}
	change(&r.last)
	if r.last.Nodes = r.nodes.Load(); r.listener != nil {
		r.listener(r.last)
	}
}

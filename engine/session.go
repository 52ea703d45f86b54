package engine

import (
	"cmp"
	"fmt"
	"math"
	"runtime"
	"slices"

	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/search"
)

// session is what the stages of one call share.
type session struct {
	Options // with the defaults filled in
	highs   *highs.Library
	limits  search.Limits
	judge   *judge
	exact   bool // whether rational arithmetic may take over what float64 leaves
	state   Progress
}

// The names of the stages.
const (
	stageAttack   = "the attack"
	stageDeepPoly = "DeepPoly"
	stageAlpha    = "α-CROWN"
	stageMiniMIP  = "MiniMIP"
	stageDeepMIP  = "DeepMIP"
	stageDeep     = "DeepMIP, branching in any layer"
	stageNeurons  = "the search on neurons"
	stageInputs   = "the search on inputs"
	stageExact    = "exact arithmetic"
)

func newSession(opts Options) (*session, error) {
	if opts.Threads < 0 || opts.Budget < 0 || opts.Memory < 0 {
		return nil, fmt.Errorf("threads %d, budget %d and memory %d must not be negative", opts.Threads, opts.Budget, opts.Memory)
	}
	opts.Method, opts.Solver = cmp.Or(opts.Method, Auto), cmp.Or(opts.Solver, Builtin)
	opts.Threads = cmp.Or(opts.Threads, runtime.GOMAXPROCS(0))
	if opts.Method == MiniMIP { // it has one MIP for a bound, where DeepMIP has two for each layer
		opts.Budget = cmp.Or(opts.Budget, 2000)
	}
	opts.Budget = cmp.Or(opts.Budget, 400)
	opts.Memory = cmp.Or(opts.Memory, 2<<30)
	if !slices.Contains([]Method{DeepPoly, AlphaCROWN, MiniMIP, DeepMIP, Auto}, opts.Method) {
		return nil, fmt.Errorf("unknown method %q", opts.Method)
	}
	s := &session{Options: opts, state: Progress{Stage: "simplification", Gap: math.Inf(1)}}
	// A refutation needs the same nodes in any order, and a small heap is a fast one.
	s.limits.Memory = min(opts.Memory/4, 32<<20*int64(opts.Threads))
	var err error
	if opts.Solver == HiGHS {
		s.highs, err = highs.Open()
	} else if opts.Solver != Builtin {
		err = fmt.Errorf("unknown solver %q", opts.Solver)
	}
	return s, err
}

func (s *session) report(stage string, open int, gap float64) {
	s.state = Progress{Stage: stage, Open: open, Gap: gap}
	if s.Progress != nil {
		s.Progress(s.progress())
	}
}

func (s *session) progress() Progress {
	p := s.state
	p.Nodes = s.limits.Nodes.Load()
	return p
}

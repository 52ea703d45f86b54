//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package highs

import (
	"context"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/ebitengine/purego"
)

// Constants of the C interface.
const (
	statusOK    = 0
	statusError = -1

	rowWise  = 2
	minimise = 1

	simplexInterrupt = 1
	mipInterrupt     = 6

	modelOptimal        = 7
	modelTimeLimit      = 13
	modelIterationLimit = 14
	modelSolutionLimit  = 16 // also the limit on nodes
	modelInterrupt      = 17
)

// job is one solve. It owns its model and its HiGHS instance, so the caller can walk away from it.
type job struct {
	*api
	ctx    context.Context
	model  *model
	nodes  int
	enough float64
	bound  atomic.Uint64 // the bits of the latest dual bound
}

var (
	// running maps each HiGHS instance to its job, since C may not keep a Go pointer.
	running sync.Map
	// callback is made once, as callbacks are never freed.
	callback = sync.OnceValue(func() uintptr { return purego.NewCallback(onProgress) })
)

func (a *api) minimize(ctx context.Context, m *model, nodes int, enough float64) float64 {
	j := &job{api: a, ctx: ctx, model: m, nodes: nodes, enough: enough}
	j.bound.Store(math.Float64bits(math.Inf(-1)))
	done := make(chan float64, 1)
	go func() { done <- j.solve() }()
	select {
	case bound := <-done:
		return bound
	case <-ctx.Done(): // the job ends at its next callback
		return math.Float64frombits(j.bound.Load())
	}
}

func (j *job) solve() float64 {
	runtime.LockOSThread() // HiGHS keeps its scheduler in thread-local storage
	defer runtime.UnlockOSThread()
	h := j.create()
	defer j.destroy(h)
	running.Store(h, j)
	defer running.Delete(h)
	if !j.prepare(h) || j.run(h) == statusError {
		return math.Inf(-1)
	}
	switch j.modelStatus(h) {
	case modelOptimal, modelTimeLimit, modelIterationLimit, modelSolutionLimit, modelInterrupt:
		return j.finalBound(h)
	}
	return math.Inf(-1)
}

// prepare hands over the options and the model. Even a warning fails it, as that means a change to the model.
func (j *job) prepare(h uintptr) bool {
	m := j.model
	status := j.setBool(h, "output_flag", 0) | j.setInt(h, "threads", 1)
	for _, option := range []string{
		"primal_feasibility_tolerance", "dual_feasibility_tolerance", "mip_feasibility_tolerance", "mip_abs_gap", "mip_rel_gap",
	} {
		status |= j.setDouble(h, option, tolerance)
	}
	if j.nodes > 0 {
		status |= j.setInt(h, "mip_max_nodes", int32(min(j.nodes, math.MaxInt32)))
	}
	if deadline, ok := j.ctx.Deadline(); ok {
		status |= j.setDouble(h, "time_limit", max(time.Until(deadline).Seconds(), 0))
	}
	status |= j.passMip(h, int32(len(m.cost)), int32(len(m.rowLower)), int32(len(m.entry)), rowWise, minimise, 0,
		m.cost, m.lower, m.upper, m.rowLower, m.rowUpper, m.start, m.index, m.entry, m.integer)
	status |= j.setCallback(h, callback(), h)
	if m.binaries > 0 {
		return status|j.startCallback(h, mipInterrupt) == statusOK
	}
	return status|j.startCallback(h, simplexInterrupt) == statusOK
}

func (j *job) finalBound(h uintptr) float64 {
	if j.model.binaries == 0 {
		multipliers := make([]float64, len(j.model.rowLower))
		j.solution(h, nil, nil, nil, multipliers) // whatever they are, they give a bound
		return j.model.dualBound(multipliers)
	}
	var bound float64
	if j.doubleInfo(h, "mip_dual_bound", &bound) != statusOK {
		return math.Inf(-1)
	}
	return bound
}

// onProgress is called by HiGHS from time to time. The field that stops the solve comes first in its reply.
func onProgress(kind int32, _, progress unsafe.Pointer, stop *int32, h uintptr) {
	found, ok := running.Load(h)
	if !ok {
		return
	}
	j := found.(*job)
	if kind == mipInterrupt {
		if bound := (*float64)(j.callbackItem(progress, "mip_dual_bound")); bound != nil {
			j.bound.Store(math.Float64bits(*bound))
		}
	}
	if j.ctx.Err() != nil || math.Float64frombits(j.bound.Load()) > j.enough {
		*stop = 1
	}
}

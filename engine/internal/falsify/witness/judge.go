// Package witness holds the judge, which is the only way to the verdict sat. The attacks and the searches propose
// points. The judge rounds a point to the networks' input types, replays it on the graph as it was loaded, and checks
// the constraints as the caller gave them.
//
// A runtime rounds in its own way, so a point must also meet the constraints with a margin, and must not be too near
// the jump of any step function. Margins are measured in units of the rounding at the point; see noise.Spread. If a
// point meets or misses its case by only a few such units, we call its margin thin, and ask the runtime itself.
package witness

import (
	"math"
	"sync"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// Judge keeps the best counterexample of a query. Set the exported fields before any call. It is safe
// for concurrent use.
type Judge struct {
	Query *prepare.Query
	// Accept, if set, is asked last about each counterexample, and may refuse it.
	Accept func(inputs, outputs []float64) bool
	// Runtime, if set, runs the networks as they will be run in use. See engine.Problem.Runtime.
	Runtime func(inputs []float64) (outputs []float64, err error)
	// Real demands a counterexample that also holds in exact arithmetic. A replay in float64 cannot show that, so
	// Confirm must then be set. It reports whether a point is sure to meet a case in exact arithmetic.
	Real    bool
	Confirm func(c prepare.Given, x []float64) bool
	// RuntimeDecides has the runtime confirm every counterexample, and not only the thin ones. Where there is no
	// runtime, a counterexample must hold in each of Others instead.
	RuntimeDecides bool
	Others         []*prepare.Query // of the same problem, with the other functions that its models may compute
	// RuntimeFirst asks the runtime about each point at once. A point that is a counterexample both there and in the
	// replay then needs no margin. On a large network that is quicker than estimating the rounding.
	RuntimeFirst bool
	// Opaque, if set, says that a runtime may compute a function that is not known, and why. Then every
	// point goes to the runtime, and none is accepted without it.
	Opaque string
	// Found is called when the search may stop.
	Found func()
	// Scored is set in an optimisation. The judge then keeps no counterexample, but calls Scored with every point that
	// lies in the region, and the value of the objective there.
	Scored func(Score)
	Task   *work.Task
	// Persistence limits the work that may still go into finding a counterexample, once a point too thin to confirm has
	// made a proof impossible. 0 means no limit.
	Persistence work.Amount

	prepare sync.Once
	network *eval.Network

	mu          sync.Mutex
	best        *Witness
	waiting     []*candidate // for the runtime
	eager       bool         // whether candidates go to the runtime at once
	present     bool         // whether the runtime has run
	absent      error        // why there is no runtime, once that is known
	unconfirmed bool         // whether some point may be a counterexample on a machine, for all we know
	disputed    bool         // whether a point with a firm margin was refused
	refusals    int          // of points that are counterexamples in the reals
	rejections  int          // of points that meet their case, by Accept
	windingDown bool         // whether Persistence has begun to run out
}

// Witness is a counterexample.
type Witness struct {
	Inputs, Outputs []float64
	Case            int     // the ID of the case that it meets
	margin          float64 // in units of the rounding
}

// Margins, in units of the rounding.
const (
	wideMargin      = 256 // leaves room for noise that is correlated
	firmMargin      = 8   // is taken at once
	confirmedMargin = 7   // is what a thinner one counts as once the runtime agrees
	halfMargin      = 4   // is taken without a runtime, if nothing better turns up within patience
)

const (
	patience = 100 * work.Millisecond
	// runtimeDelay comes before a runtime is loaded, which takes longer than most searches need to find
	// a firm counterexample, and again before one that it has confirmed is taken.
	runtimeDelay = 20 * work.Millisecond
	mostWaiting  = 32
	manyRefusals = 100
)

// Try judges a point of a case's box, which has a value for each input of the graph. It reports whether the judge now
// has a counterexample with a firm margin, so that the search can stop.
func (j *Judge) Try(c *spec.Case, point []float64) bool {
	firm := false
	for _, x := range [...][]float64{j.exactlyTied(c, point), point} {
		if x != nil && !firm {
			j.Probe(c, x)
			w := j.Witness()
			firm = w != nil && w.margin >= firmMargin
		}
	}
	if firm {
		j.Found()
	}
	return firm
}

// Probe is like Try, for a point that may well miss its case. It returns by how much the point misses, in units of the
// rounding. A miss of up to Thin may be due to rounding. Where nothing is rounded, any miss is +Inf.
func (j *Judge) Probe(c *spec.Case, point []float64) (miss float64) {
	if j.Scored != nil {
		j.score(c, point)
		return math.Inf(1)
	}
	k := j.replay(j.Query.Given[c.ID], point)
	k.Case = c.ID
	if j.RuntimeDecides && k.margin >= halfMargin && (j.hasRuntime(k) || !j.holdsInOthers(c, k, point)) {
		j.askRuntime(k)
		return k.miss
	}
	if k.margin >= halfMargin && j.refeed(k) {
		j.offer(&k.Witness, patience)
	}
	if k.margin < firmMargin && k.miss <= Thin && k.eligible && !j.postpone(k) {
		j.askRuntime(k)
	}
	return k.miss
}

// Examine is like Try, for a caller that collects counterexamples itself. It returns the witness that the point gives
// for the case with that ID, or nil. The judge keeps nothing.
func (j *Judge) Examine(id int, point []float64) *Witness {
	j.StopPostponing()
	j.Probe(&spec.Case{ID: id}, point)
	j.mu.Lock()
	defer j.mu.Unlock()
	w := j.best
	if j.best = nil; w == nil || w.margin < confirmedMargin {
		return nil
	}
	return w
}

// holdsInOthers reports whether a candidate has enough margin in every variant of the models. If so, it lowers the
// candidate's margin to the least of those.
func (j *Judge) holdsInOthers(c *spec.Case, k *candidate, point []float64) bool {
	margin := k.margin
	for _, query := range j.Others {
		other := &Judge{Query: query, Task: j.Task}
		margin = min(margin, other.replay(query.Given[c.ID], point).margin)
	}
	if j.Opaque != "" || margin < halfMargin {
		return false
	}
	k.margin = margin
	return true
}

// offer keeps a witness if it is the best so far, and stops the search after a wait.
func (j *Judge) offer(w *Witness, wait work.Amount) {
	if j.Accept != nil && !j.Accept(w.Inputs, w.Outputs) {
		j.reject()
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.best == nil || j.best.margin < firmMargin && w.margin > j.best.margin {
		j.best = w
		j.Task.After(wait, j.stopIfFound)
	}
}

// reject notes that Accept has refused a point that meets its case, which therefore has no proof.
func (j *Judge) reject() {
	j.Task.Add(runtimeWork) // about what Accept has taken
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.rejections++; j.rejections >= manyRefusals {
		j.windDown()
	}
}

// windDown starts the countdown of Persistence, unless it has started already. The lock must be held.
func (j *Judge) windDown() {
	if !j.windingDown && j.Persistence > 0 {
		j.windingDown = true
		j.Task.After(j.Persistence, j.Found)
	}
}

func (j *Judge) stopIfFound() {
	if j.Witness() != nil {
		j.Found()
	}
}

// Witness returns the best counterexample so far, or nil.
func (j *Judge) Witness() *Witness {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.best
}

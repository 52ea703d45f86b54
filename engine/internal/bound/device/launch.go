package device

import (
	"context"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
)

// launcher puts the kernels for one batch in a queue.
type launcher struct {
	*queue
	b *batch
	bound.Options
	lines  bound.Lines
	terms  bool // whether the coefficients of the last pass are wanted
	trials int  // the candidates that each node is split at one of; 0 for roots
}

// seal completes the batch, with room for the results that are wanted.
func (l launcher) seal() {
	more := 0
	switch {
	case l.Attack:
		more = int(l.b.Inputs) * opencl.Group
	case l.terms && l.lines == bound.Optimized:
		more = 3 * l.b.termWords()
	case l.terms:
		more = l.b.termWords()
	}
	l.b.seal(more)
}

// run does all the work on a batch. It leaves the results out if the context ends.
func (l launcher) run(ctx context.Context, q *queue) {
	l.queue = q
	b := l.b
	l.each("start", int(b.Unstable), l.lines == bound.Parallel)
	l.each("constrain", 1)
	l.branch()
	if l.optimize(ctx); ctx.Err() != nil {
		return
	}
	if b.StartWords > 0 && !b.coarse {
		l.each("keep", int(b.Unstable), false)
	}
	if l.Candidates > 0 {
		worst, times, least := crown.ScoreWeights(l.anchored())
		l.each("rateSplit", int(b.Unstable), float32(worst), float32(times), float32(least), l.Rough)
		if b.plan.SplitFactors {
			l.each("rateFactors", 1, float32(crown.FactorShare))
		}
		l.each("rank", 1)
	}
	if l.terms {
		l.each("terms", int(b.Inputs+b.Unstable), l.lines == bound.Optimized)
	}
	if l.Attack {
		l.each("corner", int(b.Inputs), false)
		l.launch("maximisers", opencl.Group, int(b.Inputs))
	}
	l.Read(&l.results, b.results)
}

// each runs a kernel that many times in every lane.
func (l launcher) each(kernel string, times int, args ...any) {
	l.launch(kernel, int(l.b.Count), times, args...)
}

// branch splits the nodes. If they have several candidates, it first tries them all.
func (l launcher) branch() {
	last := trialPasses(l.trials)
	for turn := range last {
		l.each("branch", 1, turn, last)
		l.backward(true)
	}
	if l.trials > 0 {
		l.each("branch", 1, last, last)
	}
}

func trialPasses(trials int) int {
	if trials == 1 {
		return 0
	}
	return trials
}

func (l launcher) optimize(ctx context.Context) {
	rate := l.Schedule.Rate
	for step := 0; step <= l.Schedule.Steps && ctx.Err() == nil; step++ {
		if step > 0 {
			l.step(crown.RatesAt(step, rate, l.trials == 0))
			rate *= l.Schedule.Decay
		}
		recording := l.b.coarse && l.b.StartWords > 0
		if recording {
			l.each("coarsen", int(l.b.Unstable))
		}
		if l.backward(step == 0); recording {
			l.each("keep", int(l.b.Unstable), true)
		}
	}
}

func (l launcher) anchored() bool { return len(l.b.forms) > 0 }

// multiply computes some rows from a first on.
func (l launcher) multiply(first, rows int, mode productMode) {
	l.launch("multiply", int(l.b.Lanes)/4, rows/tileRows, first, int(mode), 0)
}

// backward is one pass. Each lane keeps the best of its bounds, unless its last coefficients are wanted.
func (l launcher) backward(first bool) {
	layers, cuts, inputs := l.b.layers, l.b.Anchors, int(l.b.Inputs)
	var whole float32
	if l.b.coarse {
		whole = 0x1p23 // from here on every float32 is whole
	}
	top := layers[len(layers)-1]
	l.each("seed", top.rows/chunkRows, top.first)
	for k := len(layers) - 1; k > 0; k-- {
		if l.lines == bound.NoLines {
			l.each("setAside", layers[k].rows/chunkRows, layers[k].first)
		} else {
			l.each("relax", layers[k].rows/chunkRows, layers[k].first, whole)
		}
		l.multiply(layers[k-1].first, layers[k-1].rows, transposed)
	}
	if l.anchored() {
		l.multiply(int(cuts.Pull), inputs, transposed)
	}
	if l.lines == bound.NoLines {
		l.each("setAside", inputs/chunkRows, 0)
	} else {
		l.each("concretise", inputs/chunkRows)
	}
	l.multiply(int(cuts.At), int(cuts.Forms), transposed)
	l.each("chargeCuts", int(cuts.Forms)/chunkRows)
	l.each("total", 1, first, first || l.terms)
}

// step is one gradient step.
func (l launcher) step(r crown.Rates) {
	l.each("corner", int(l.b.Inputs), l.anchored())
	l.multiply(int(l.b.Anchors.Distance), int(l.b.Anchors.Forms), transposed)
	for k := 1; k < len(l.b.layers); k++ {
		at := l.b.layers[k]
		if l.b.plan.Layers[k].Kind != plan.Product {
			l.multiply(at.first, at.rows, withBias)
		}
		l.each("stepNeuron", at.unstable, k, at.firstUnstable, float32(r.Rate), float32(r.First), float32(r.Second),
			float32(r.Primal), float32(r.Beta), float32(r.BetaOfLayer/float64(at.unstable)), float32(r.Follow))
	}
	if l.b.Atoms > 1 {
		l.each("stepMix", 1, float32(r.Mix), float32(r.Second))
	}
}

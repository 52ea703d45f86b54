package device

import (
	"context"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
)

// launcher puts the kernels for one batch in a queue.
type launcher struct {
	*queue
	b *batch
	bound.Options
	trials int // the candidates that each node is split at one of; 0 for roots
}

// run does all the work on a batch. It leaves the results out if the context ends.
func (l launcher) run(ctx context.Context) {
	b := l.b
	if l.network != b.id {
		l.Write(&l.net, b.words)
		l.network = b.id
	}
	l.Reserve(&l.scratch, b.scratchRows()*int(b.Lanes))
	l.Reserve(&l.results, len(b.results))
	l.Write(&l.batch, b.sent)
	l.each("start", int(b.Unstable))
	l.each("constrain", 1)
	l.branch()
	if l.optimize(ctx); ctx.Err() != nil {
		return
	}
	worst, times, least := crown.ScoreWeights(l.anchored())
	l.each("finish", int(b.Unstable), float32(worst), float32(times), float32(least))
	l.each("rank", 1)
	if l.Attack {
		l.each("corner", int(b.Inputs), false)
		l.launch("maximisers", opencl.Group, int(b.Inputs))
	}
	l.Read(&l.results, b.results)
}

func (l launcher) launch(kernel string, width, height int, args ...any) {
	l.Launch(kernel, width, height, append([]any{&l.net, &l.batch, &l.scratch, &l.results}, args...)...)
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
		if l.b.coarse {
			l.each("coarsen", int(l.b.Unstable))
		}
		l.backward(step == 0)
	}
}

func (l launcher) anchored() bool { return len(l.b.forms) > 0 }

// multiply computes some rows from a first on, as the forward product or the backward one has them.
func (l launcher) multiply(first, rows int, forward bool) {
	l.launch("multiply", int(l.b.Lanes)/4, rows/tileRows, first, forward)
}

// backward is one pass. Unless it is the first, each lane keeps the better of its bounds.
func (l launcher) backward(first bool) {
	layers, cuts, inputs := l.b.layers, l.b.Anchors, int(l.b.Inputs)
	var whole float32
	if l.b.coarse {
		whole = 0x1p23 // from here on every float32 is whole
	}
	l.each("seed", 1, layers[len(layers)-1].first)
	for k := len(layers) - 1; k > 0; k-- {
		l.each("relax", layers[k].rows/chunkRows, layers[k].first, whole)
		l.multiply(layers[k-1].first, layers[k-1].rows, false)
	}
	if l.anchored() {
		l.multiply(int(cuts.Pull), inputs, false)
	}
	l.each("concretise", inputs/chunkRows)
	l.multiply(int(cuts.At), int(cuts.Forms), false)
	l.each("chargeCuts", int(cuts.Forms)/chunkRows)
	l.each("total", 1, first)
}

// step is one gradient step.
func (l launcher) step(r crown.Rates) {
	l.each("corner", int(l.b.Inputs), l.anchored())
	l.multiply(int(l.b.Anchors.Distance), int(l.b.Anchors.Forms), false)
	for k := 1; k < len(l.b.layers); k++ {
		at := l.b.layers[k]
		l.multiply(at.first, at.rows, true)
		l.each("stepReLU", at.unstable, k, at.firstUnstable, float32(r.Rate), float32(r.First), float32(r.Second),
			float32(r.Primal), float32(r.Beta), float32(r.BetaOfLayer/float64(at.unstable)), float32(r.Follow))
	}
	if l.b.Atoms > 1 {
		l.each("stepMix", 1, float32(r.Mix), float32(r.Second))
	}
}

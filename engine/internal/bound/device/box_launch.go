package device

import (
	"context"

	"deepmip/engine/internal/bound/crown"
)

// boxLauncher puts the kernels for one batch of boxes in a queue.
type boxLauncher struct {
	*queue
	b *boxBatch
}

// run does all the work on a batch. It leaves the results out if the context ends.
func (l boxLauncher) run(ctx context.Context) {
	b := l.b
	if l.sweep(ctx); ctx.Err() != nil {
		return
	}
	l.optimize()
	l.launch("blameGoals", len(b.cases), int(b.Generators))
	l.forward(crown.Rates{})
	l.launch("measureGoals", len(b.cases), 1)
	l.Read(&l.results, b.results)
}

// multiply computes layer k in that many lanes from a first on.
func (l boxLauncher) multiply(k int, mode productMode, firstLane int32, lanes int) {
	at := l.b.layers[k]
	l.launch("multiply", roundUp(lanes, laneStep)/4, at.rows/tileRows, at.first, int(mode), int(firstLane))
}

// sweep finds the intermediate bounds of each box.
func (l boxLauncher) sweep(ctx context.Context) {
	const spreadUnit = (mostAxes + 8) * unit // covers adding up the generators
	b, boxes := l.b, len(l.b.boxes)
	l.launch("enterBoxes", boxes, len(b.view[0].Rows), b.plan.Layers[0].Forward, b.plan.Layers[0].Backward)
	for k := 1; k < len(b.layers) && ctx.Err() == nil; k++ {
		at, rows, layer := b.layers[k], len(b.view[k].Rows), &b.plan.Layers[k]
		l.multiply(k, byMagnitudes, 0, int(b.SignedLanes))
		l.multiply(k, withoutBias, b.SignedLanes, int(b.PassLanes-b.SignedLanes))
		l.launch("encloseInBox", boxes, rows, at.first, float32(spreadUnit))
		if most := min(at.unstable, b.refined); most > 0 && layer.Depth > 0 { // the zonotope is exact before the first ReLU
			l.launch("listUnstableInBox", boxes, 1, at.firstUnstable, at.unstable, most)
			l.backward(k, 2*most*boxes)
		}
		l.launch("activateInBox", boxes, rows, at.first, layer.Forward, layer.Backward)
	}
}

// backward is one pass from the arguments of a layer, in at most that many lanes.
func (l boxLauncher) backward(from, lanes int) {
	b := l.b
	for k := from; k > 0; k-- {
		l.launch("relaxInBox", lanes, 1, b.layers[k].first, len(b.view[k].Rows), k == from)
		l.multiply(k-1, transposed, b.PassLanes, lanes)
	}
	l.launch("concretiseInBox", lanes, 1, len(b.view[0].Rows))
}

// optimize improves the slopes of the goals and the weights of their atoms, and clips by every plane on the way.
func (l boxLauncher) optimize() {
	b, rate := l.b, l.b.schedule.Rate
	l.launch("enterGoals", len(b.goals), 1)
	for step := 0; step <= b.schedule.Steps; step++ {
		if step > 0 {
			l.launch("weighGoals", len(b.cases), min(len(b.goals)-len(b.cases), 1))
			l.forward(crown.RatesAt(step, rate, false))
			rate *= b.schedule.Decay
		}
		l.backward(len(b.layers)-1, len(b.goals))
		l.launch("clipGoals", len(b.cases), 1, step)
	}
}

// forward runs the maximiser of each goal through the relaxations, and improves them. With no rate it runs the network.
func (l boxLauncher) forward(r crown.Rates) {
	b, goals := l.b, len(l.b.goals)
	l.launch("cornerInBox", goals, len(b.view[0].Rows))
	for k, at := range b.layers[1:] {
		l.multiply(k+1, withBias, b.PassLanes, goals)
		l.launch("stepInBox", goals, at.unstable, at.firstUnstable, float32(r.Rate), float32(r.First), float32(r.Second))
	}
}

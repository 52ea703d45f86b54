package device

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Climber is a bound.Climber: it takes a whole run of PGD between two transfers, with a point in each lane. It proves
// nothing, so its rounding needs no allowance. attack.cl has the kernels.
type Climber struct {
	client
	network *network
	width   int
}

// ascent and point are the types of those names in attack.cl.
type (
	ascent struct {
		sizes
		Points, X, Lo, Hi, Inputs int32
	}
	point struct {
		Atoms                   list
		Size, Decay, Keep, Leak float32
	}
)

// NewClimber returns a climber for a view of a plan. It returns nil if the device is not open, does not support the
// plan, or lacks the memory.
func (c *Choice) NewClimber(p *plan.Plan[float32], view plan.View) *Climber {
	d := c.Open()
	if d == nil || !OnlyReLUs(p) || len(view[0].Rows) == 0 {
		return nil
	}
	a := &Climber{client: client{choice: c, device: d}, network: newNetwork(p, crown.NewBounds(p, nil, nil, nil), view)}
	// The judge sees nothing until a run ends, so a run of the usual length should take no longer than a batch of boxes.
	// The host draws every input of every point, which takes as long as very many multiplications do on a GPU.
	const usualPasses, drawWork = 32, 1 << 15
	if a.width = d.widthFor(laneStep, a.scratchRows(), usualPasses*a.network.work+drawWork*len(p.Inputs)); a.width == 0 {
		return nil
	}
	return a
}

func (a *Climber) scratchRows() int { return 2*int(a.network.Rows) + len(a.network.view[0].Rows) + 1 }

// Width is the number of lanes.
func (a *Climber) Width() int { return a.width }

// Climb takes the steps of a run. Its rows must be the inputs of the climber's view.
func (a *Climber) Climb(ctx context.Context, run bound.Ascent[float32]) bool {
	sent, results := a.encode(run), make([]uint32, (1+len(run.Rows))*a.width)
	launch := func(q *queue) {
		if a.launch(ctx, q, run.Steps, run.Fade); ctx.Err() == nil {
			q.Read(&q.results, results)
		}
	}
	if !a.run(ctx, job{
		network: a.network, sent: sent, scratchWords: a.scratchRows() * a.width, resultWords: len(results), launch: launch,
		onHost: work.Amount(len(sent)), onCores: work.Amount((2*run.Steps + 1) * a.network.passWork() * a.width / crown.Lanes),
	}) {
		return false
	}
	found := itemsAt[float32](results, 0, int32(len(results)))
	for lane := range a.width {
		run.Margin[lane] = float64(found[lane])
	}
	for i, row := range run.Rows {
		copy(run.X[int(row)*a.width:], found[(1+i)*a.width:][:a.width])
	}
	return true
}

func (a *Climber) encode(run bound.Ascent[float32]) image {
	sent, points, ofCase := make(image, sizeOf[ascent]()), make([]point, a.width), map[*spec.Case]list{}
	for lane, c := range run.Cases {
		if _, known := ofCase[c]; !known {
			ofCase[c] = list{int32(len(sent)), int32(len(c.Goal))}
			for _, at := range c.Goal {
				add(&sent, []atom{{Row: a.network.row[at.Row], Sign: float32(at.Sign), Offset: float32(at.Aimed())}})
			}
		}
		points[lane] = point{ofCase[c], run.Size[lane], float32(run.Decay[lane]), run.Keep[lane], run.Leak[lane]}
	}
	addMatrix := func(m []float32) int32 {
		at := len(sent)
		for _, row := range run.Rows {
			add(&sent, m[int(row)*a.width:][:a.width])
		}
		return int32(at)
	}
	sent = slices.Grow(sent, a.width*(sizeOf[point]()+3*len(run.Rows)))
	header := ascent{sizes: sizes{Count: int32(a.width), Lanes: int32(a.width)}, Inputs: int32(len(run.Rows))}
	header.Points, header.X, header.Lo, header.Hi = add(&sent, points).At, addMatrix(run.X), addMatrix(run.Lo), addMatrix(run.Hi)
	copy(sent, wordsOf([]ascent{header}))
	return sent
}

// launch puts the kernels of all the steps in a queue. The last move only keeps the best points.
func (a *Climber) launch(ctx context.Context, q *queue, steps int, fade bool) {
	n, fading := a.network, 1.0
	top := len(n.layers) - 1
	multiply := func(k int, mode productMode) {
		q.launch("multiply", a.width/4, n.layers[k].rows/tileRows, n.layers[k].first, int(mode), 0)
		if n.plan.Layers[k].Kind == plan.ReLU {
			q.launch("activatePoints", a.width, len(n.view[k].Rows), n.layers[k].first, mode == withBias, float32(fading))
		}
	}
	q.launch("movePoints", a.width, len(n.view[0].Rows), -1)
	for step := 0; step <= steps && ctx.Err() == nil; step++ {
		for k := 1; k <= top; k++ {
			multiply(k, withBias)
		}
		q.launch("measurePoints", a.width, 1, n.layers[top].first, step)
		for k := top - 1; k >= 0 && step < steps; k-- {
			multiply(k, transposed)
		}
		q.launch("movePoints", a.width, len(n.view[0].Rows), step)
		if fade {
			fading *= bound.Fading(steps - step)
		}
	}
}

package noise

import (
	"context"
	"fmt"
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Known supplies ranges that were proved elsewhere, and may be tighter than a pass finds by itself. It returns the
// range of a result of an affine layer, in the pass's box and on a covering graph for that box. It must be safe for
// concurrent use.
type Known func(graph.Value) Interval

// Pass holds what a forward pass over a box has found for every value.
//
// It follows two computations. A run is what a runtime computes for some input. A trajectory is what the covering graph
// computes for that input, with some choice of its errors. The pass keeps the range of the trajectories, and the
// deviation of the noise by which a run differs from its trajectory. At a layer that absorbs the noise, the trajectory
// chooses its error so as to meet the run, and the noise starts again from 0.
type Pass struct {
	*Analysis
	Estimate
	task   *work.Task
	tuning tuning.Tuning
	known  Known // may be nil
	// point says that the box is a single point, so that the pass only estimates and proves nothing. Its ranges then
	// have no width.
	point   bool
	sampler *sampler // is nil unless the pass measures the gains

	narrows  []bool   // of each layer: whether known says anything of it
	products products // scratch for one layer

	ranges     []Interval // of the trajectories
	deviations []float64
	grains     []Grain    // of the runs
	slopes     []Interval // of the values that have another origin; nil without a lineage
	// worstCase has ranges that hold whatever the noise, such as that a sum of squares is never negative. It is nil
	// unless some function has a limited domain, or the subject asks for it.
	worstCase []Interval
	// spared has, for each sum that cannot round, the deviation that it would have if it could. It is listed by layer,
	// and is nil for a layer without such sums.
	spared [][]float64
	hazards
}

// The work that a pass counts for each layer and for each value, besides that of its matrix products.
const layerWork, valueWork = 2000, 40

// Over runs a pass over a box. known may be nil. The only error is the context's.
func (a *Analysis) Over(ctx context.Context, box spec.Box, known Known) (*Pass, error) {
	p := &Pass{Analysis: a, known: known}
	return p, p.run(ctx, box)
}

// At runs a pass at a single point. That proves nothing, but no box around the point can have smaller allowances. The
// first call also measures the gains that all later passes use, so no other pass may run at the same time.
func (a *Analysis) At(ctx context.Context, x []float64) (*Pass, error) {
	p := &Pass{Analysis: a, point: true}
	if a.gains == nil {
		a.gains, p.sampler = make([]float64, len(a.Graph.Layers)), newSampler(eval.New(work.Of(ctx), a.Graph))
	}
	return p, p.run(ctx, spec.Box{Lower: x, Upper: x})
}

// Range returns an interval that holds the value in every run.
func (p *Pass) Range(v graph.Value) Interval {
	r := p.ranges[v].widened(p.Reach(v))
	if p.worstCase != nil {
		r = r.meet(p.worstCase[v])
	}
	return r
}

// size is the largest magnitude of a value in a run.
func (p *Pass) size(v graph.Value) float64 {
	if p.worstCase != nil {
		return p.Range(v).size()
	}
	return p.ranges[v].size() + p.Reach(v)
}

// Reach is how far a run may be from the covering graph at a value.
func (p *Pass) Reach(v graph.Value) float64 { return Sigmas * p.deviations[v] }

// hasHazard reports whether a value depends on a hazard.
func (p *Pass) hasHazard(v graph.Value) bool { return p.causes[v] != 0 }

func (p *Pass) run(ctx context.Context, box spec.Box) error {
	g := p.Graph
	p.task, p.tuning = work.Of(ctx), tuning.Of(ctx)
	p.ranges, p.deviations, p.grains = cpu.NewVector[Interval](g.Len()), cpu.NewVector[float64](g.Len()), cpu.NewVector[Grain](g.Len())
	if (p.partial || p.WorstCase) && !p.Real && !p.point {
		p.worstCase = make([]Interval, g.Len())
	}
	if p.lineage != nil {
		p.slopes = make([]Interval, g.Len())
	}
	p.allowances, p.spared, p.causes = make([][]float64, len(g.Layers)), make([][]float64, len(g.Layers)), make([]uint8, g.Len())
	p.narrows = make([]bool, len(g.Layers))
	p.enter(box)
	for i, layer := range g.Layers {
		if !p.live[i] || p.skipped[i] {
			continue
		}
		// The steps inside a softmax, which do not round, have other values once a graph is simplified.
		r := g.Rounding(i)
		p.narrows[i] = p.known != nil && (p.absorbs[i] || r.Format != graph.Exact && r.Result == nil || len(g.Rankings) == 0)
		p.compute(i)
		p.finish(i)
		p.task.Add(work.Amount(layerWork + valueWork*layer.Len()))
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	for _, v := range p.Watched {
		reach := inf
		if layer := g.LayerOf(v); layer < 0 || p.live[layer] && !p.hasHazard(v) {
			reach = p.Reach(v)
		}
		p.Reaches = append(p.Reaches, reach)
	}
	p.conclude()
	p.products, p.sampler = products{}, nil
	return nil
}

func (p *Pass) compute(layer int) {
	if layer > 0 && p.skipped[layer-1] {
		p.maximum(layer)
		return
	}
	if p.sampler != nil {
		p.sampler.follow(p.task, layer, func(v graph.Value) float64 { return p.ranges[v].Lo })
	}
	switch l := p.Graph.Layers[layer].(type) {
	case *graph.Affine:
		if p.affine(layer, l); p.maxima[layer] != nil {
			p.narrowMaximum(layer)
		}
	case *graph.Apply:
		p.task.InParts(l.Len(), part, func(from, to int) { p.apply(layer, l, from, to) })
	case *graph.Product:
		p.task.InParts(l.Len(), part, func(from, to int) { p.product(layer, l, from, to) })
	}
}

// part is the number of values that a core takes at a time.
const part = 1 << 11

// mapParts is Task.InParts with a result for each part.
func mapParts[R any](task *work.Task, n int, do func(from, to int) R) []R {
	results := make([]R, n/part+1)
	task.InParts(n, part, func(from, to int) { results[from/part] = do(from, to) })
	return results
}

func (p *Pass) enter(box spec.Box) {
	for i, lo := range box.Lower {
		r := Interval{lo, box.Upper[i]}
		p.ranges[i], p.grains[i] = r, Finest
		if !p.Real {
			format := p.Formats[i]
			switch {
			case p.InputErrors != nil && p.InputErrors[i] > 0:
				p.deviations[i] = p.InputErrors[i] / 2
				p.sampler.round(graph.Value(i), p.deviations[i])
				r = Interval{min(r.Lo, format.Round(r.Lo)), max(r.Hi, format.Round(r.Hi))}
			case format == graph.Exact:
				p.grains[i] = 0
			case r.Lo == r.Hi && !p.point:
				p.grains[i] = GrainOf(lo)
			}
		}
		if p.worstCase != nil {
			p.worstCase[i] = r
		}
	}
}

// finish does what all kinds of layer share, once their sums or functions are known.
func (p *Pass) finish(layer int) {
	g, r := p.Graph, p.rounding(layer)
	p.capSoftmaxes(layer)
	p.addResultErrors(layer)
	if layer == len(g.Layers)-1 && !p.Real {
		p.addTies()
	}
	if p.absorbs[layer] {
		p.allowances[layer] = make([]float64, g.Layers[layer].Len())
	}
	if l, ok := g.Layers[layer].(*graph.Apply); ok && l.F.Kind == relax.ReLU && r.Limits == nil && r.Format == graph.Exact {
		return
	}
	start, largest := g.Start(layer), r.Format.Largest()
	p.task.InParts(g.Layers[layer].Len(), part, func(from, to int) {
		for v := start + graph.Value(from); v < start+graph.Value(to); v++ {
			if !(p.deviations[v] < inf) {
				p.deviations[v] = inf
			}
			if r.Limits != nil && r.Wraps(p.Range(v).Lo, p.Range(v).Hi) {
				p.flag(v, Overflow, "an integer wraps around")
			} else if r.Format != graph.Exact && !(p.size(v) < largest) {
				p.flag(v, Overflow, "a number overflows")
			}
			if p.absorbs[layer] {
				p.absorb(layer, v)
			}
			if r := p.ranges[v]; p.point && r.Lo < r.Hi {
				middle := r.Lo/2 + r.Hi/2
				p.ranges[v] = Interval{middle, middle}
			}
		}
	})
}

// absorb turns the noise of a value into an allowance.
func (p *Pass) absorb(layer int, v graph.Value) {
	if p.read[v] {
		p.allowances[layer][v-p.Graph.Start(layer)] = p.Reach(v)
	}
	p.ranges[v], p.deviations[v] = p.Range(v), 0
	p.sampler.absorb(v)
	if p.narrows[layer] {
		p.narrow(v)
	}
}

// narrow intersects the range of a sum with the one that known gives.
func (p *Pass) narrow(v graph.Value) { p.ranges[v] = p.ranges[v].meet(p.known(v)) }

// conclude names the first hazard that matters.
func (p *Pass) conclude() {
	for _, premise := range p.Graph.Premises {
		if r := p.Range(premise.Value); !(premise.Lower <= r.Lo && r.Hi <= premise.Upper) {
			p.Hazard = &Hazard{Undefined, fmt.Sprint("it is not so that ", premise.Claim)}
			return
		}
	}
	first := uint8(math.MaxUint8)
	for _, v := range p.Roots() {
		if cause := p.causes[v]; cause != 0 && cause <= first {
			first = cause
			p.Hazard = &p.found[cause-1]
		}
	}
}

// Footprint bounds the bytes that a pass takes.
func Footprint(g *graph.Graph) int64 {
	const ofValue, ofRow = 60 + 4*draws, 90
	return ofValue*int64(g.Len()) + ofRow*int64(widestLayer(g))
}

func widestLayer(g *graph.Graph) (values int) {
	for _, layer := range g.Layers {
		values = max(values, layer.Len())
	}
	return values
}

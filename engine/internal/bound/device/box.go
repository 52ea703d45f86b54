package device

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
)

// A batch of boxes is bounded from scratch, in two transfers.
//
// A forward pass carries an interval and a zonotope through each box. After each layer, both sides of every ReLU that is
// still unstable get a backward pass, each in a lane of its own. Then every case gets a lane, and so does each atom of a
// case that has several. Their slopes are optimised together, and after every pass all those planes clip the case's part
// of the box. The planes of the atoms also give the weights with which the case's own lane mixes them.
//
// boxes.cl and box_passes.cl have the kernels, box_launch.go their order, and box_batch.go what is sent and read.

// BoxBounder is a bound.BoxBounder for the boxes of some regions. It takes the plan, the root's ranges and the attacker
// from a bounder on the host. After a fault of the device, every box comes back as it was, and blocked.
type BoxBounder struct {
	client
	host    *crown.BoxBounder[float32]
	network *network
	noise   int32 // where the list begins of what a forward pass adds to the radii and the slack of each row
	width   int
}

const (
	mostAxes    = crown.MaxGenerators
	mostRefined = 256 // ReLUs of a layer in one box
)

// OnlyReLUs reports whether a plan has only affine layers and ReLUs, over a box. A device takes no others' boxes or attack.
func OnlyReLUs(p *plan.Plan[float32]) bool {
	return !p.Has(plan.Curve) && !p.Has(plan.Product) && p.Sets == nil
}

// NewBoxBounder returns a bounder for some regions, in each of which at most that many inputs vary. It returns nil if the
// device is not open, does not support the plan or the size of its values, or lacks the memory.
func (c *Choice) NewBoxBounder(host *crown.BoxBounder[float32], regions []spec.Region, varying int, t tuning.Tuning) *BoxBounder {
	p, d := host.Space.Plan, c.Open()
	if d == nil || !OnlyReLUs(p) || varying > mostAxes || len(p.Inputs) == 0 || slices.Contains(host.Whole, true) {
		return nil
	}
	var atoms []int32
	goals, mostAtoms := 0, 4*t.BindingAtoms // of more atoms, the cores bound only a few in each box
	for _, r := range regions {
		ofRegion := 0
		for _, c := range r.Cases {
			if len(c.Goal) == 0 || len(c.Goal) > mostAtoms {
				return nil
			}
			for _, a := range c.Goal {
				atoms = append(atoms, a.Row)
			}
			ofRegion += 1 + len(separateAtoms(c.Goal))
		}
		goals = max(goals, ofRegion)
	}
	bounds := host.Bounds.Clone()
	bounds.Forms = nil
	view := plan.NewNarrower(p.Rows()).Dependencies(bounds.View, atoms)
	view[0] = plan.Slice{Rows: inputRows(p)}
	if !moderate(bounds, view) {
		return nil
	}
	s := &BoxBounder{client: client{choice: c, device: d}, host: host, network: newNetwork(p, bounds, view)}
	s.addNoise()
	if s.width = s.boxesFor(varying, goals); s.width == 0 {
		return nil
	}
	return s
}

// separateAtoms lists the atoms of a goal that get lanes beside the goal's own.
func separateAtoms(goal spec.Goal) spec.Goal {
	if len(goal) == 1 {
		return nil
	}
	return goal
}

// inputRows lists all the inputs. In a view that has them all, they keep their numbers on the device.
func inputRows(p *plan.Plan[float32]) []int32 {
	rows := make([]int32, len(p.Inputs))
	for i := range rows {
		rows[i] = int32(i)
	}
	return rows
}

// addNoise adds to the errors of the biases what flushing may lose. Any weight or operand may be flushed in any column
// of the forward pass, and so may the few results that an activation computes for it.
func (s *BoxBounder) addNoise() {
	n := s.network
	noise, flushed := make([]float32, n.Rows), 4*(mostAxes+16)*n.flushedWeights()
	for _, slice := range n.view {
		for _, row := range slice.Rows {
			noise[n.row[row]] = plan.Up[float32](float64(n.plan.Noise[row]) + flushed)
		}
	}
	s.noise = add(&n.words, noise).At
}

// boxesFor is the size of a batch, given the most varying inputs and goals of a box.
func (s *BoxBounder) boxesFor(varying, goals int) int {
	n, passes := s.network, max(goals, s.network.sides(mostRefined))
	one := boxSizes{Stride: 1}
	one.Lanes = int32(absoluteColumns + signedColumns + varying + passes)
	return s.device.widthFor(opencl.Group, one.scratchWords(n, goals), n.work*int(one.Lanes))
}

// sides is the most backward passes that one layer takes in a box, if at most that many of its ReLUs are refined.
func (n *network) sides(refined int) (most int) {
	for _, l := range n.layers {
		most = max(most, 2*min(l.unstable, refined))
	}
	return most
}

// Width is the number of boxes in a batch.
func (s *BoxBounder) Width() int { return s.width }

// Domain is that of the host.
func (s *BoxBounder) Domain() bound.Domain { return s.host.Domain() }

// NewProof is that of the host.
func (s *BoxBounder) NewProof(cases []*spec.Case) *bound.RegionProof { return s.host.NewProof(cases) }

// Lend lends a worker, which takes one of the device's queues for each batch.
func (s *BoxBounder) Lend(_ context.Context, use func(bound.BoxWorker)) {
	use(&boxWorker{s, &boxBatch{}})
}

// boxWorker is a bound.BoxWorker.
type boxWorker struct {
	*BoxBounder
	b *boxBatch
}

func (w *boxWorker) BoundBoxes(ctx context.Context, results []bound.BoxResult, boxes []*bound.Box, o bound.BoxOptions) []bound.BoxResult {
	first, b := len(results), w.b
	for range boxes {
		results = append(results, bound.BoxResult{Blocked: true})
	}
	b.fill(w.BoxBounder, boxes, min(o.Refinement.ReLUs, mostRefined))
	if !w.run(ctx, b.job(ctx)) {
		w.b = &boxBatch{} // the device may still write to the old one
		return results
	}
	if w.host.Attacker != nil {
		w.attack(ctx, o.AttackSteps)
	}
	cases := b.cases
	for i, x := range boxes {
		own := cases[:len(x.Cases)]
		cases = cases[len(own):]
		if x.Proof != nil {
			w.record(x, b.boxes[i], own)
		}
		w.collect(x, &results[first+i], own, o)
		if x.Proof != nil {
			x.Proof = x.Proof.Bounded(w.host.Bounds.Proof.Layout, x.Cases)
		}
	}
	return results
}

// collect leaves a box only its open cases, and only the hull of the parts in which they may be met.
func (w *boxWorker) collect(x *bound.Box, result *bound.BoxResult, cases []caseInBox, o bound.BoxOptions) {
	b, upper, hull := w.b, math.Inf(-1), []clip(nil)
	x.Cases, x.Scores = nil, nil
	for _, c := range cases {
		p, clips := b.plane(c.lane), b.clips(c.lane)
		if p.Upper < 0 {
			continue
		}
		x.Cases, upper = append(x.Cases, c.given), max(upper, float64(p.Upper))
		w.host.Score(x, result, b.lastPass(c), o)
		if hull == nil {
			hull = clips
		}
		for d, c := range clips {
			hull[d].Lo, hull[d].Hi = min(hull[d].Lo, c.Lo), max(hull[d].Hi, c.Hi)
		}
	}
	for d, c := range hull { // the box was rounded outward on its way to the device
		x.Lo[d], x.Hi[d] = min(max(float64(c.Lo), x.Lo[d]), x.Hi[d]), max(min(float64(c.Hi), x.Hi[d]), x.Lo[d])
	}
	x.Upper = min(x.Upper, upper)
}

// attack hands the attacker the maximisers that have come nearest to their cases: the best of each 32nd of them.
func (w *boxWorker) attack(ctx context.Context, steps int) {
	const width = crown.Lanes
	b, rows := w.b, w.network.view[0].Rows
	var best [width]*caseInBox
	open := 0
	for i, c := range b.cases {
		if p := b.plane(c.lane); p.Upper >= 0 {
			if rival := &best[open%width]; *rival == nil || p.Margin > b.plane((*rival).lane).Margin {
				*rival = &b.cases[i]
			}
			open++
		}
	}
	if open == 0 {
		return
	}
	size := width * len(rows)
	points := bound.Maximisers[float32]{
		Cases: make([]*spec.Case, width), Rows: rows, X: make([]float32, size), Lo: make([]float32, size), Hi: make([]float32, size),
	}
	for lane, c := range best[:min(open, width)] {
		points.Cases[lane] = c.given
		clips := b.clips(c.lane)
		for d, a := range b.axesOf(c.lane) {
			at := int(a.Row)*width + lane
			points.X[at], points.Lo[at], points.Hi[at] = a.Lo, a.Lo, a.Hi
			if d < len(clips) && clips[d].Slope > 0 {
				points.X[at] = a.Hi
			}
		}
	}
	w.host.Attacker.RunFrom(ctx, points, steps)
}

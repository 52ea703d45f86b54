package device

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// boxSizes is Boxes in boxes.cl. The others are the types of their names there and in box_passes.cl.
type (
	boxSizes struct {
		sizes
		Boxes, Goals              list
		Cases, Stride, Generators int32
		SignedLanes, PassLanes    int32
		Noise                     int32
	}
	axis struct {
		Row    int32
		Lo, Hi float32
	}
	box struct {
		Axes            list
		Varying, Ranges int32
	}
	goal struct {
		Box                           int32
		Atoms                         list
		OfAtoms, Plane, Clips, Passes int32
	}
	plane struct{ Peak, Rounding, Lowest, Upper, Margin float32 }
	clip  struct{ Lo, Hi, Slope, Loss float32 }
)

// The columns of the forward pass, without the generators.
const absoluteColumns, signedColumns = 3, 2

// scratchWords is the size of all the scratch matrices of boxes.cl and box_passes.cl, with that many lanes for goals.
func (s boxSizes) scratchWords(n *network, goals int) int {
	const ofPass, ofBox, ofGoal = 7, 9, 8
	return int(n.Rows+ofPass)*int(s.Lanes) + ofBox*int(n.Rows)*int(s.Stride) + ofGoal*int(n.Unstable)*goals
}

// caseInBox is a case that a box has come with.
type caseInBox struct {
	given *spec.Case
	goal  spec.Goal // less the box's surplus
	lane  int32     // among the goals
}

// boxBatch is the host's memory for the two transfers.
type boxBatch struct {
	*network
	boxSizes
	schedule bound.Schedule
	refined  int // the most ReLUs of a layer that get backward passes in a box

	boxes   []box
	cases   []caseInBox // box by box
	goals   []goal      // those of the cases, and then those of their atoms
	sent    image
	size    int32 // of the results
	results []uint32
	pass    crown.BoxPass
}

// fill makes the batch of some boxes.
func (b *boxBatch) fill(s *BoxBounder, boxes []*bound.Box, refined int) {
	b.network, b.schedule, b.refined, b.size = s.network, s.host.Schedule(), refined, 0
	b.boxSizes = boxSizes{Stride: int32(roundUp(len(boxes), opencl.Group)), Noise: s.noise}
	b.boxes, b.cases, b.goals = b.boxes[:0], b.cases[:0], b.goals[:0]
	b.sent = append(b.sent[:0], make(image, sizeOf[boxSizes]())...)
	for i, x := range boxes {
		b.addBox(x)
		for _, c := range x.Cases {
			bounded := s.host.LessSurplus(c, x).Goal
			b.cases = append(b.cases, caseInBox{c, bounded, int32(len(b.goals))})
			b.addGoal(int32(i), bounded, len(x.Lo))
		}
	}
	for _, c := range b.cases {
		for j := range separateAtoms(c.goal) {
			if j == 0 {
				b.goals[c.lane].OfAtoms = int32(len(b.goals))
			}
			b.addGoal(b.goals[c.lane].Box, c.goal[j:j+1], 0)
		}
	}
	b.seal()
}

// reserve returns the place of that many words in the results.
func (b *boxBatch) reserve(words int) int32 {
	b.size += int32(words)
	return b.size - int32(words)
}

func (b *boxBatch) addBox(x *bound.Box) {
	r := x.Region
	entry := box{Axes: list{int32(len(b.sent)), int32(len(b.plan.Inputs))}, Varying: int32(len(x.Lo)), Ranges: -1}
	addAxis := func(row int32, lo, hi float64) {
		add(&b.sent, []axis{{row, -normalAbove(plan.Up[float32](-lo)), normalAbove(plan.Up[float32](hi))}})
	}
	for d, row := range r.Varying {
		addAxis(row, x.Lo[d], x.Hi[d])
	}
	for row, i := range b.plan.Inputs {
		if !slices.Contains(r.Varying, int32(row)) {
			addAxis(int32(row), r.Lower[i], r.Upper[i])
		}
	}
	if x.Proof != nil {
		entry.Ranges = b.reserve(sizeOf[boxRange]() * int(b.Unstable))
	}
	b.boxes, b.Generators = append(b.boxes, entry), max(b.Generators, entry.Varying)
}

// addGoal gives some atoms the next lane, with even weights and with room for the clips of that many inputs.
func (b *boxBatch) addGoal(box int32, atoms spec.Goal, clips int) {
	g := goal{Box: box, Atoms: list{int32(len(b.sent)), int32(len(atoms))}, OfAtoms: -1, Passes: -1}
	for _, a := range atoms {
		add(&b.sent, []atom{{b.row[a.Row], float32(a.Sign), normalAbove(plan.Up[float32](a.Constant())), 1 / float32(len(atoms))}})
	}
	g.Plane, g.Clips = b.reserve(sizeOf[plane]()+len(atoms)), b.reserve(clips*sizeOf[clip]())
	if b.boxes[box].Ranges >= 0 {
		g.Passes = b.reserve((b.schedule.Steps + 1) * b.passWords(g))
	}
	b.goals = append(b.goals, g)
}

// seal lays out the lanes, completes what is sent, and makes room for the results.
func (b *boxBatch) seal() {
	lanes := func(n int) int32 { return int32(roundUp(n, laneStep)) }
	b.Boxes, b.Goals, b.Cases = add(&b.sent, b.boxes), add(&b.sent, b.goals), int32(len(b.cases))
	b.SignedLanes = lanes(absoluteColumns * int(b.Stride))
	b.PassLanes = b.SignedLanes + lanes(int((signedColumns+b.Generators)*b.Stride))
	b.Count, b.Lanes = b.PassLanes, b.PassLanes+lanes(max(len(b.goals), b.sides(b.refined)*len(b.boxes)))
	copy(b.sent, wordsOf([]boxSizes{b.boxSizes}))
	b.results = slices.Grow(b.results[:0], int(b.size))[:b.size]
}

// job guesses the work of refining the ranges: a tenth of the lanes are used, and a pass has half of the layers.
func (b *boxBatch) job(ctx context.Context) job {
	const boxWork, goalWork, axisWork = 800, 400, 60
	passes := int(b.PassLanes) + b.sides(b.refined)*len(b.boxes)*len(b.layers)/20 + 2*(b.schedule.Steps+1)*len(b.goals)
	return job{
		network: b.network, sent: b.sent, launch: func(q *queue) { boxLauncher{q, b}.run(ctx) },
		scratchWords: b.scratchWords(b.network, roundUp(len(b.goals), opencl.Group)), resultWords: len(b.results),
		onHost:  work.Amount(boxWork*len(b.boxes) + len(b.goals)*(goalWork+axisWork*int(b.Generators))),
		onCores: work.Amount(b.passWork() * passes / crown.Lanes),
	}
}

func (b *boxBatch) plane(lane int32) *plane {
	return &itemsAt[plane](b.results, b.goals[lane].Plane, 1)[0]
}

func (b *boxBatch) clips(lane int32) []clip {
	g := b.goals[lane]
	return itemsAt[clip](b.results, g.Clips, b.boxes[g.Box].Varying)
}

func (b *boxBatch) axesOf(lane int32) []axis {
	axes := b.boxes[b.goals[lane].Box].Axes
	return itemsAt[axis](b.sent, axes.At, axes.Count)
}

// lastPass is valid until the next call.
func (b *boxBatch) lastPass(c caseInBox) *crown.BoxPass {
	p, found, g := &b.pass, b.plane(c.lane), b.goals[c.lane]
	p.Goal, p.Peak, p.Rounding, p.Upper = c.goal, float64(found.Peak), float64(found.Rounding), float64(found.Lowest)
	p.Mix, p.Slopes, p.Losses = p.Mix[:0], p.Slopes[:0], p.Losses[:0]
	for _, weight := range itemsAt[float32](b.results, g.Plane+int32(sizeOf[plane]()), g.Atoms.Count) {
		p.Mix = append(p.Mix, float64(weight))
	}
	for _, c := range b.clips(c.lane) {
		p.Slopes, p.Losses = append(p.Slopes, float64(c.Slope)), append(p.Losses, float64(c.Loss))
	}
	return p
}

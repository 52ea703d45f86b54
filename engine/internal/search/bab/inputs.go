package bab

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Splitting an input halves the box and so tightens every layer. That pays where few inputs vary. The bounder
// also shrinks each box to the part in which a counterexample could still lie.

// Inputs is branch and bound on the input boxes of some regions.
type Inputs struct {
	// Rounding, if it is set before Add, lets boxes have allowances of their own. No input may then be whole.
	Rounding *Rounding

	bounder bound.BoxBounder
	domain  bound.Domain
	width   int
	limits  *Limits
	tuning  tuning.Tuning
	tree    *tree[*box]
	regions int
	proofs  []*bound.RegionProof
	batches atomic.Int64
	spread  int // how many boxes that take a batch each are needed to keep the workers busy

	mu      sync.Mutex // guards the rest while the workers run
	refuted int        // boxes
	halved  int        // boxes that take a batch each
	stuck   []*box     // that this precision can neither refute nor split
	waiting []*box     // for allowances of their own
}

// box is a node of the search.
type box struct {
	bound.Box
	last bool // splitting is no more use, so it gets one try with every refinement
}

// NewInputs returns a search that has no region yet.
func NewInputs(bounder bound.BoxBounder, limits *Limits, t tuning.Tuning) *Inputs {
	s := &Inputs{bounder: bounder, domain: bounder.Domain(), width: bounder.Width(), limits: limits, tuning: t, tree: newTree[*box]()}
	s.tree.exhaustive = true
	return s
}

// Add adds a region, in which the given input rows vary.
func (s *Inputs) Add(r spec.Region, varying []int32) {
	proof := s.bounder.NewProof(r.Cases)
	if most := s.tuning.CasesPerBox; len(r.Cases) > most && s.width > 1 && proof == nil {
		for cases := range slices.Chunk(r.Cases, most) {
			s.Add(spec.Region{Box: r.Box, Cases: cases}, varying)
		}
		return
	}
	s.regions++
	x := s.wholeOf(r, varying)
	if proof != nil {
		s.proofs, x.Proof = append(s.proofs, proof), &proof.Root
	}
	if s.Rounding != nil && s.Rounding.Loose {
		s.waiting = append(s.waiting, x)
	} else {
		s.push(x)
	}
}

// push adds a box that is yet to be bounded.
func (s *Inputs) push(x *box) {
	s.tree.stack = append(s.tree.stack, node[*box]{bound: x.Upper, size: 1, problem: x})
}

// Branch searches until every box is closed or stuck, or the task has spent the amount given.
func (s *Inputs) Branch(ctx context.Context, until work.Amount) {
	l := loop[*box]{width: s.width, workers: s.bounder.Workers(ctx), memory: s.limits.Memory, count: s.limits.count}
	s.spread = l.workers / s.tuning.SweepCores
	l.lend = func(use func(expander[*box])) {
		s.bounder.Lend(ctx, func(worker bound.BoxWorker) {
			w := &inputWorker{Inputs: s, worker: worker}
			use(func(jobs, results []job[*box]) []job[*box] { return w.expand(ctx, jobs, results) })
		})
	}
	for {
		if s.tree.open() < len(s.waiting) {
			s.giveAllowances(ctx)
		}
		l.run(ctx, []*tree[*box]{s.tree}, until)
		if len(s.waiting) == 0 || work.Of(ctx).Spent() >= until || s.Blocked() || ctx.Err() != nil {
			return
		}
	}
}

// inputWorker is one worker of the search, with memory that it uses for batch after batch.
type inputWorker struct {
	*Inputs
	worker bound.BoxWorker

	boxes   []*box
	batch   []*bound.Box // the same
	results []bound.BoxResult
}

func (w *inputWorker) expand(ctx context.Context, jobs, results []job[*box]) []job[*box] {
	w.fill(jobs)
	w.results = w.worker.BoundBoxes(ctx, w.results[:0], w.batch, w.options())
	if ctx.Err() != nil {
		return results
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	for i, x := range w.boxes {
		w.snap(x)
		n := node[*box]{bound: x.Upper}
		switch r := w.results[i]; {
		case len(x.Cases) == 0:
			n.bound = math.Inf(-1)
			w.refuted++
		case w.wantsAllowance(x, r):
			w.waiting = append(w.waiting, x)
			continue
		case !r.Blocked && w.axis(x) >= 0:
			n.size, n.bytes, n.problem = 2, x.bytes(), x
		case !w.domain.Single && !x.last:
			x.last = true
			n.size, n.problem = 1, x
		default:
			w.stuck = append(w.stuck, x)
		}
		if n.size > w.width {
			results = w.appendParts(results, n)
		} else {
			results = append(results, job[*box]{w.tree, n})
		}
	}
	return results
}

// appendParts halves a box whose halves take a batch each. While workers would stand idle, it halves those again.
func (w *inputWorker) appendParts(results []job[*box], n node[*box]) []job[*box] {
	parts := []*box{n.problem}
	for more := true; more && !slices.ContainsFunc(parts, func(x *box) bool { return w.axis(x) < 0 }); {
		for _, x := range parts {
			parts = append(parts, w.halve(x))
			w.halved++
		}
		more = len(parts) < w.spread && w.regions+w.halved-w.refuted < 2*w.spread
	}
	for _, x := range parts {
		results = append(results, job[*box]{w.tree, node[*box]{n.bound, 1, n.bytes, x}})
	}
	return results
}

// fill makes a batch of the halves of some jobs. It leaves the jobs as they are, in case the batch is cut short.
func (w *inputWorker) fill(jobs []job[*box]) {
	w.boxes = w.boxes[:0]
	for _, j := range jobs {
		x := j.problem.clone()
		w.boxes = append(w.boxes, x)
		if j.size == 2 {
			w.boxes = append(w.boxes, w.halve(x))
		}
	}
	// Room that is left in the batch costs nothing, so it goes to further splits.
	for before := 0; before < len(w.boxes); {
		before = len(w.boxes)
		for _, x := range w.boxes {
			if len(w.boxes) < w.width && w.axis(x) >= 0 {
				w.boxes = append(w.boxes, w.halve(x))
			}
		}
	}
	w.batch = w.batch[:0]
	for _, x := range w.boxes {
		w.batch = append(w.batch, &x.Box)
	}
}

const (
	// Refining every unstable ReLU takes a twentieth of the boxes that refining eight in each layer does.
	mostRefined     = 256
	boxesPerRefined = 8  // after which that number grows by one
	climbEvery      = 16 // batches between those from whose maximisers the attack climbs
)

// options counts a batch, and says how much effort it gets. Refinement grows as the search goes on, so that a short
// search on a large network never pays for it. With one input, halving is cheaper.
func (w *inputWorker) options() bound.BoxOptions {
	o := bound.BoxOptions{Turn: int(w.batches.Add(1))}
	if varying := w.boxes[0].Region.Varying; len(varying) > 1 && !w.domain.Whole[varying[0]] {
		refined := min(mostRefined, (o.Turn-1)*w.width/boxesPerRefined/w.regions)
		o.Refinement = bound.Refinement{ReLUs: refined, Others: refined}
	}
	if slices.ContainsFunc(w.boxes, func(x *box) bool { return x.last }) {
		o.Refinement.Others = mostRefined
	}
	if o.Turn%climbEvery == 1 {
		o.AttackSteps = climbSteps
		if w.width == 1 { // the other workers may be waiting for this box
			o.AttackSteps /= max(w.spread, 1)
		}
	}
	if w.Rounding != nil {
		o.Allowance = w.Rounding.Assumed
	}
	return o
}

// Open is the number of boxes left to split.
func (s *Inputs) Open() int { return s.tree.open() + len(s.waiting) }

// OpenVolume is the share of the regions that is still open, with each region counted alike.
func (s *Inputs) OpenVolume() float64 {
	v := 0.0
	for _, x := range s.unclosed() {
		v += x.Share
	}
	return v / float64(s.regions)
}

// Stuck is the number of boxes that this precision has failed on.
func (s *Inputs) Stuck() int { return len(s.stuck) }

// Blocked reports whether this precision fails on too many boxes to be worth going on with. Where each box takes
// a whole batch, one is too many.
func (s *Inputs) Blocked() bool {
	return len(s.stuck) >= s.width+s.refuted/8 || s.width == 1 && len(s.stuck) > 0
}

// Upper is the largest bound of an open box.
func (s *Inputs) Upper() float64 {
	upper := s.tree.upper()
	for _, x := range s.waiting {
		upper = max(upper, x.Upper)
	}
	return upper
}

func (s *Inputs) unclosed() []*box {
	boxes := slices.Concat(s.stuck, s.waiting)
	for _, n := range s.tree.stack {
		boxes = append(boxes, n.problem)
	}
	for _, e := range s.tree.best {
		boxes = append(boxes, e.node.problem)
	}
	return boxes
}

// OpenCases marks, by their ID, the cases that some box has not refuted.
func (s *Inputs) OpenCases() map[int]bool {
	open := map[int]bool{}
	for _, x := range s.unclosed() {
		for _, c := range x.Cases {
			open[c.ID] = true
		}
	}
	return open
}

// Left returns the cases of every box that is not closed, narrowed to that box.
func (s *Inputs) Left() (regions []spec.Region) {
	for _, x := range s.unclosed() {
		var cases []*spec.Case
		narrowed := s.inputsOf(x)
		for _, c := range x.Cases {
			cases = append(cases, &spec.Case{Goal: c.Goal, Box: narrowed, ID: c.ID})
		}
		regions = append(regions, spec.Of(cases)...)
	}
	return regions
}

// Record enters the cases that every box has refuted in the certificate, if one is being recorded.
func (s *Inputs) Record() {
	if len(s.proofs) == 0 {
		return
	}
	open := s.OpenCases()
	for _, proof := range s.proofs {
		proof.Record(open)
	}
	s.proofs = nil
}

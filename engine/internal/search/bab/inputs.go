package bab

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Splitting an input halves the box and tightens every layer, so it pays where few inputs vary.
// Each lane bounds a box of its own from scratch. The planes that bound the atoms then clip the
// box, since a counterexample must lie where they are all at least 0.

// Inputs searches boxes that lie within that of Bounds. Set the exported fields before any call.
type Inputs[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Limits *Limits
	Attack *attack.Attack[T] // may be nil
	// Whole marks the input rows that matter only through their floor.
	Whole []bool
	// Tighten, if set, makes each worker take one box at a time. There must then be one region.
	Tighten Tighten[T]
	// Rounding, if set, lets boxes have allowances of their own. There must then be no Tighten and no whole input.
	Rounding *Rounding

	tree    *tree[*box]
	scratch work.Shelf[*boxWork[T]]
	batches atomic.Int64
	mu      sync.Mutex
	stuck   []*box
	refuted int
	regions int
	noted   []notedRegion
	waiting []*box // for allowances of their own
}

// box is a piece of a region.
type box struct {
	*region
	lo, hi []float64 // of the varying rows
	blame  []float64 // how much the bound loses through each, for each unit of its width
	cases  []*spec.Case
	bound  float64
	share  float64 // of its region, as halved
	last   bool    // splitting is no more use, so it gets one try with every refinement
	ranges *ranges // of a box that holds it, if there is a Tighten
	note   *boxNote
	own    *own // may be nil
}

type region struct {
	lower, upper []float64 // for each input of the graph
	varying      []int32
}

// mostCases is how many cases share a box. Every lane of every worker keeps some numbers for each.
const mostCases = 1024

// Add adds a region, in which the given input rows vary.
func (s *Inputs[T]) Add(r spec.Region, varying []int32) {
	if len(r.Cases) > mostCases && s.Tighten == nil && s.Bounds.Proof == nil {
		for cases := range slices.Chunk(r.Cases, mostCases) {
			s.Add(spec.Region{Box: r.Box, Cases: cases}, varying)
		}
		return
	}
	if s.tree == nil {
		s.tree = newTree[*box]()
		s.tree.exhaustive = true
	}
	s.regions++
	x := &box{region: &region{r.Lower, r.Upper, varying}, cases: r.Cases, bound: math.Inf(1), share: 1, note: s.rootNote(r.Cases)}
	for _, row := range varying {
		i := s.Space.Plan.Inputs[row]
		lo, hi := x.lower[i], x.upper[i]
		if s.Whole[row] {
			lo, hi = math.Floor(lo)+0.5, math.Floor(hi)+0.5
		}
		x.lo, x.hi = append(x.lo, float64(plan.Down[T](lo))), append(x.hi, float64(plan.Up[T](hi)))
	}
	if s.Tighten != nil {
		s.tree.stack = append(s.tree.stack, node[*box]{bound: x.bound, lanes: lanes, piece: x})
		return
	}
	if s.Rounding != nil && s.Rounding.Loose {
		s.waiting = append(s.waiting, x)
		return
	}
	points := 1.0
	for d, row := range varying {
		if points *= x.hi[d] - x.lo[d] + 1; !s.Whole[row] {
			points = math.Inf(1)
		}
	}
	for boxes := []*box{x}; len(boxes) > 0; {
		if x = boxes[len(boxes)-1]; points <= fewPoints && s.axis(x) >= 0 {
			boxes = append(boxes, s.halve(x))
			continue
		}
		boxes, s.tree.stack = boxes[:len(boxes)-1], append(s.tree.stack, node[*box]{bound: x.bound, lanes: 1, piece: x})
	}
}

// fewPoints is the most whole points that are simply listed. No line helps between two of them.
const fewPoints = 1 << 14

// Branch searches until every box is closed or stuck, or the task has spent the amount given.
func (s *Inputs[T]) Branch(ctx context.Context, until work.Amount) {
	for {
		if s.tree.open() < len(s.waiting) {
			s.relieve(ctx)
		}
		grow(ctx, s.Space.Workers(ctx), s.Limits.Memory, s.Limits.count, []*tree[*box]{s.tree}, until, func(use func(expander[*box])) {
			w := s.scratch.Take(func(int) *boxWork[T] { return &boxWork[T]{Inputs: s} })
			defer s.scratch.Put(w)
			w.b = s.Space.Take(ctx)
			defer s.Space.Put(w.b)
			use(func(jobs, results []job[*box]) []job[*box] { return s.expand(ctx, w, jobs, results) })
		})
		if len(s.waiting) == 0 || work.Of(ctx).Spent() >= until || s.Blocked() || ctx.Err() != nil {
			return
		}
	}
}

// Open is the number of boxes left to split.
func (s *Inputs[T]) Open() int { return s.tree.open() + len(s.waiting) }

// OpenVolume is debug.
func (s *Inputs[T]) OpenVolume() (v float64) {
	for _, x := range s.unclosed() {
		v += x.share
	}
	return v
}

// Stuck is the number of boxes that this precision has failed on.
func (s *Inputs[T]) Stuck() int { return len(s.stuck) }

// Blocked reports whether this precision fails on too many boxes to be worth going on with.
func (s *Inputs[T]) Blocked() bool {
	return len(s.stuck) >= lanes+s.refuted/8 || s.Tighten != nil && len(s.stuck) > 0
}

// Upper is the largest bound of an open box.
func (s *Inputs[T]) Upper() float64 {
	upper := s.tree.upper()
	for _, x := range s.waiting {
		upper = max(upper, x.bound)
	}
	return upper
}

func (s *Inputs[T]) unclosed() []*box {
	boxes := slices.Concat(s.stuck, s.waiting)
	for _, n := range s.tree.stack {
		boxes = append(boxes, n.piece)
	}
	for _, e := range s.tree.best {
		boxes = append(boxes, e.node.piece)
	}
	return boxes
}

// OpenCases marks, by their ID, the cases that some box has not refuted.
func (s *Inputs[T]) OpenCases() map[int]bool {
	open := map[int]bool{}
	for _, x := range s.unclosed() {
		for _, c := range x.cases {
			open[c.ID] = true
		}
	}
	return open
}

// Left returns the cases of every box that is not closed, narrowed to that box.
func (s *Inputs[T]) Left() (regions []spec.Region) {
	for _, x := range s.unclosed() {
		var cases []*spec.Case
		narrowed := s.inputsOf(x)
		for _, c := range x.cases {
			cases = append(cases, &spec.Case{Goal: c.Goal, Box: narrowed, ID: c.ID})
		}
		regions = append(regions, spec.Of(cases)...)
	}
	return regions
}

// inputsOf is a box with a range for each input of the graph.
func (s *Inputs[T]) inputsOf(x *box) spec.Box {
	lower, upper := slices.Clone(x.lower), slices.Clone(x.upper)
	for d, row := range x.varying {
		i := s.Space.Plan.Inputs[row]
		lower[i], upper[i] = min(max(x.lo[d], lower[i]), upper[i]), max(min(x.hi[d], upper[i]), lower[i])
	}
	return spec.Box{Lower: lower, Upper: upper}
}

func (s *Inputs[T]) expand(ctx context.Context, w *boxWork[T], jobs, results []job[*box]) []job[*box] {
	w.boxes = w.boxes[:0]
	for _, j := range jobs {
		if x := j.piece.clone(); j.lanes != 2 {
			w.boxes = append(w.boxes, x)
		} else {
			w.boxes = append(w.boxes, x, s.halve(x))
		}
	}
	// Spare lanes cost nothing, so they split further.
	for before := 0; before < len(w.boxes) && s.Tighten == nil; {
		before = len(w.boxes)
		for _, x := range w.boxes {
			if len(w.boxes) < lanes && s.axis(x) >= 0 {
				w.boxes = append(w.boxes, s.halve(x))
			}
		}
	}
	if w.bound(ctx); ctx.Err() != nil {
		return nil
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for lane, x := range w.boxes {
		n := node[*box]{bound: x.bound}
		switch {
		case len(x.cases) == 0:
			n.bound, s.refuted = math.Inf(-1), s.refuted+1
		case w.wantsRelief(x, lane):
			s.waiting = append(s.waiting, x)
			continue
		case !w.blocked[lane] && s.axis(x) >= 0:
			n.lanes, n.bytes, n.piece = 2, 256+24*len(x.lo)+8*len(x.cases), x
		case !cpu.Single[T]() && !x.last:
			x.last, n.lanes, n.piece = true, 1, x
		default:
			s.stuck = append(s.stuck, x)
		}
		results = append(results, job[*box]{s.tree, n})
	}
	if s.Tighten != nil {
		return s.singly(results)
	}
	return results
}

func (x *box) clone() *box {
	y, n := *x, len(x.lo)
	ends := append(append(make([]float64, 0, 2*n), x.lo...), x.hi...)
	y.lo, y.hi = ends[:n], ends[n:]
	return &y
}

// axis is the varying row, by its position, that is most worth halving, or -1 if none can be.
func (s *Inputs[T]) axis(x *box) int {
	best, most := -1, -1.0
	for d, lo := range x.lo {
		hi := x.hi[d]
		if mid := float64(T(lo/2 + hi/2)); !(lo < mid && mid < hi) {
			continue
		}
		gain := hi - lo
		if x.blame != nil {
			gain *= x.blame[d]
		}
		if gain > most || best < 0 {
			best, most = d, gain
		}
	}
	return best
}

// halve shrinks x to its lower half and returns the upper half.
func (s *Inputs[T]) halve(x *box) *box {
	d := s.axis(x)
	x.share /= 2
	y, mid := x.clone(), float64(T(x.lo[d]/2+x.hi[d]/2))
	if sets := s.Space.Plan.Sets; sets.Chosen(x.varying[d]) {
		s.divideOptions(x, y, d, mid)
		return y
	}
	x.hi[d], y.lo[d] = mid, mid
	noteHalves(x, y, x.varying[d], mid)
	if s.Whole[x.varying[d]] { // each whole number is stood for by the point halfway to the next
		x.hi[d] = math.Floor(mid-0.5) + 0.5
		y.lo[d] = x.hi[d] + 1
	}
	return y
}

package bab

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// These tests run both searches on a second bounder, which shares no code with package crown. It is interval
// arithmetic on one network: Σ relu(xᵢ) - xᵢ/2 over [-1, 1]³. That is 3/2 at each corner and less elsewhere,
// but its first interval bound is 9/2. Neuron i reads input i alone, so the two have the same row.

const maximum = 1.5

var cube = spec.Box{Lower: []float64{-1, -1, -1}, Upper: []float64{1, 1, 1}}

// above returns the case that the network reaches some value.
func above(id int, value float64) *spec.Case {
	return &spec.Case{Goal: spec.Goal{{Sign: 1, Offset: -value}}, Box: cube, ID: id}
}

func intervalBound(goal spec.Goal, lo, hi []float64) float64 {
	sum := goal[0].Offset
	for i := range lo {
		sum += max(hi[i], 0) - lo[i]/2
	}
	return sum
}

// intervals is both kinds of bounder and their workers, apart from Lend.
type intervals struct {
	t     *testing.T
	width int
	most  atomic.Int64 // subproblems in any call
}

func (b *intervals) Width() int                               { return b.width }
func (b *intervals) Workers(ctx context.Context) int          { return work.Of(ctx).Cores() }
func (b *intervals) NewProof([]*spec.Case) *bound.RegionProof { return nil }

func (b *intervals) Domain() bound.Domain {
	return bound.Domain{Inputs: []int{0, 1, 2}, Whole: make([]bool, 3)}
}

func (b *intervals) count(ctx context.Context, subproblems int) {
	if subproblems > b.width {
		b.t.Errorf("a call has %d subproblems, and the width is %d", subproblems, b.width)
	}
	for most := b.most.Load(); most < int64(subproblems) && !b.most.CompareAndSwap(most, int64(subproblems)); {
		most = b.most.Load()
	}
	work.Of(ctx).Add(work.Amount(subproblems))
}

// boundNode proposes to halve the widest range.
func boundNode(n bound.Node) bound.Result {
	lo, hi := slices.Clone(cube.Lower), slices.Clone(cube.Upper)
	for c := n.Constraints; c != nil; c = c.Before {
		lo[c.Row], hi[c.Row] = max(lo[c.Row], c.Lo), min(hi[c.Row], c.Hi)
	}
	widest := 0
	for i := range lo {
		if hi[i]-lo[i] > hi[widest]-lo[widest] {
			widest = i
		}
	}
	n.Upper, n.Candidates = intervalBound(n.Goal, lo, hi), nil
	if n.Upper >= 0 {
		n.Candidates = []bound.Split{{Row: int32(widest), Lo: lo[widest], Point: (lo[widest] + hi[widest]) / 2, Hi: hi[widest]}}
	}
	return bound.Result{Node: n}
}

func (b *intervals) BoundRoots(ctx context.Context, results []bound.Result, roots []*bound.Node, _ bound.Options) []bound.Result {
	b.count(ctx, len(roots))
	for _, root := range roots {
		results = append(results, boundNode(*root))
	}
	return results
}

func (b *intervals) BoundChildren(ctx context.Context, results []bound.Result, parents []*bound.Node, _ bound.Options) ([]bound.Result, float64) {
	b.count(ctx, 2*len(parents))
	for _, parent := range parents {
		for side := range 2 {
			constraints := parent.Candidates[0].Child(side, parent.Constraints)
			child := boundNode(bound.Node{Goal: parent.Goal, Case: parent.Case, Constraints: &constraints})
			child.Gain = parent.Upper - child.Upper
			results = append(results, child)
		}
	}
	return results, 0
}

func (b *intervals) Tighten(_ context.Context, n *bound.Node, _ int, _ bound.Options) bound.Result {
	return bound.Result{Node: *n}
}

func (b *intervals) BoundBoxes(ctx context.Context, results []bound.BoxResult, boxes []*bound.Box, _ bound.BoxOptions) []bound.BoxResult {
	b.count(ctx, len(boxes))
	for _, x := range boxes {
		cases := x.Cases
		x.Cases, x.Upper = nil, math.Inf(-1)
		for _, c := range cases {
			if upper := intervalBound(c.Goal, x.Lo, x.Hi); upper >= 0 {
				x.Cases, x.Upper = append(x.Cases, c), max(x.Upper, upper)
			}
		}
		results = append(results, bound.BoxResult{})
	}
	return results
}

type nodeIntervals struct{ *intervals }

func (b nodeIntervals) Lend(_ context.Context, use func(bound.NodeWorker)) { use(b) }

type boxIntervals struct{ *intervals }

func (b boxIntervals) Lend(_ context.Context, use func(bound.BoxWorker)) { use(b) }

// eachWidth runs a test on bounders of some widths, with one core and with several. With one core, which has
// nobody to leave nodes for, the search must fill a batch.
func eachWidth(t *testing.T, widths []int, test func(context.Context, *testing.T, *intervals)) {
	for _, width := range widths {
		for _, cores := range []int{1, 4} {
			t.Run(fmt.Sprintf("width %d, %d cores", width, cores), func(t *testing.T) {
				b := &intervals{t: t, width: width}
				test(work.Start(t.Context(), cores), t, b)
				if most := int(b.most.Load()); cores == 1 && most != width {
					t.Errorf("the largest batch had %d subproblems", most)
				}
			})
		}
	}
}

// bestFirst reports whether a search that stops early has surely expanded the worst nodes. With several cores, one
// may hold such a node while the others use up the budget.
func bestFirst(ctx context.Context) bool { return work.Of(ctx).Cores() == 1 }

func TestNeuronsOnIntervals(t *testing.T) {
	eachWidth(t, []int{2, 6, 100}, func(ctx context.Context, t *testing.T, b *intervals) {
		impossible, met := above(0, maximum+0.05), above(1, maximum-0.1)
		trees := []*Tree{{Goal: impossible.Goal, Case: impossible}, {Goal: met.Goal, Case: met}, {Goal: above(2, 0).Goal}}
		s := &Neurons{Bounder: nodeIntervals{b}, Limits: &Limits{Memory: 1 << 30}}
		s.BoundRoots(ctx, trees, true)
		if got := trees[2].Upper(); got != 4.5 {
			t.Errorf("the root's bound is %v, want 4.5", got)
		}
		trees[1].Limit(5000)
		trees[2].Limit(5000)
		s.Branch(ctx, trees, work.Never)
		if !(trees[0].Upper() < 0) || trees[0].Open() > 0 {
			t.Errorf("a case that cannot be met is left with the bound %v", trees[0].Upper())
		}
		if trees[1].Upper() < 0.1 {
			t.Errorf("a case that is met by 0.1 has the bound %v", trees[1].Upper())
		}
		if got := trees[2].Upper(); got < maximum || bestFirst(ctx) && got > maximum+0.1 {
			t.Errorf("the bound is %v, want a little over %v", got, maximum)
		}
	})
}

func TestInputsOnIntervals(t *testing.T) {
	eachWidth(t, []int{1, 7, 100}, func(ctx context.Context, t *testing.T, b *intervals) {
		search := func(until work.Amount, cases ...*spec.Case) *Inputs {
			s := NewInputs(boxIntervals{b}, &Limits{Memory: 1 << 30}, tuning.Default())
			s.Add(spec.Region{Box: cube, Cases: cases}, []int32{0, 1, 2})
			s.Branch(ctx, until)
			return s
		}
		if s := search(work.Never, above(0, maximum+0.05)); len(s.Left()) > 0 {
			t.Errorf("a case that cannot be met is left in %d boxes", len(s.Left()))
		}

		s := search(work.Of(ctx).Spent()+5000, above(0, maximum+2), above(1, maximum-0.1))
		if open := s.OpenCases(); bestFirst(ctx) && open[0] || !open[1] {
			t.Errorf("the open cases are %v, want only the one that is met", open)
		}
		left := s.Left()
		for corner := range 8 {
			x := []float64{float64(corner&1*2 - 1), float64(corner&2 - 1), float64(corner&4/2 - 1)}
			if !slices.ContainsFunc(left, func(r spec.Region) bool { return r.Holds(spec.Box{Lower: x, Upper: x}) }) {
				t.Errorf("the counterexample %v is in no open box", x)
			}
		}
	})
}

package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/work"
)

// An explanation is found by deletion, as in VeriX (Wu, Wu and Barrett, NeurIPS 2023). At first every feature is
// fixed at the sample. Features are then freed, the least harmful first, for as long as Verify still proves the
// property. A feature is needed if freeing it gives a counterexample. That stays one when others are freed later.
//
// Proofs get harder as the free features use up the margin. So features are freed in groups, whose size is found by
// bisection, and the calls of Verify have a budget that grows from round to round.

// Explanation is the outcome of Explain. Its features are numbered as they were given, and each is in one list.
type Explanation struct {
	// Verdict is Unsat if there is an explanation: no case is met while the Needed and the Undecided features
	// are as in the sample, whatever the Free ones do. Otherwise it is the verdict on the sample itself, and all
	// the features are Undecided.
	Verdict Verdict
	// Arithmetic is what that proof holds for, and Reason says why the verdict is Unknown, as in Result.
	Arithmetic Arithmetic
	Reason     string

	Free   []int
	Needed []Necessity
	// Undecided features have neither a proof nor a witness. If there are none, the explanation is minimal.
	Undecided []int

	Work int64 // as in Result
}

// Necessity is the evidence that a feature cannot be left out of an explanation.
type Necessity struct {
	Feature int
	// Inputs and Outputs are a counterexample that changes only this feature and Free ones.
	Inputs, Outputs []float64
}

// Explain finds a minimal set of features whose values in the sample rule out every case of p, whatever the
// others do within its box. The problem must have one region, and that must hold the sample.
//
// A feature is a list of inputs, such as the channels of a pixel. An input that is in none keeps its range. With
// nil features, each input is one. When ctx ends, Explain returns the explanation reached so far, which is valid.
func Explain(ctx context.Context, p Problem, sample []float64, features [][]int, opts Options) (Explanation, error) {
	if features == nil {
		for i := range sample {
			features = append(features, []int{i})
		}
	}
	if err := p.checkFeatures(sample, features); err != nil {
		return Explanation{}, err
	}
	harm, err := newHarm(p, sample, features)
	if err != nil {
		return Explanation{}, err
	}
	opts.Certify = false
	e := &explainer{harm: harm, problem: p, opts: opts, violating: noGroup}
	for f := range features {
		e.Undecided = append(e.Undecided, f)
	}
	alone := e.verify(ctx, nil, work.Never)
	e.Verdict, e.Arithmetic, e.Reason = alone.Verdict, alone.Arithmetic, alone.Reason
	if e.Verdict == Unsat {
		e.search(ctx)
	}
	slices.Sort(e.Free)
	slices.Sort(e.Undecided)
	slices.SortFunc(e.Needed, func(a, b Necessity) int { return cmp.Compare(a.Feature, b.Feature) })
	return e.Explanation, e.err
}

func (p Problem) checkFeatures(sample []float64, features [][]int) error {
	if len(p.Regions) != 1 || len(p.Feeds) > 0 {
		return errors.New("an explanation needs a problem with one region, and with no feeds")
	}
	box := p.Regions[0]
	if len(sample) != len(box.Lower) || len(sample) != len(box.Upper) {
		return fmt.Errorf("the sample has %d inputs, but the box has %d and %d bounds", len(sample), len(box.Lower), len(box.Upper))
	}
	for i, x := range sample {
		if !(box.Lower[i] <= x && x <= box.Upper[i]) || math.IsInf(box.Upper[i]-box.Lower[i], 0) {
			return fmt.Errorf("input %d needs a finite range that holds the sample's %v, not [%v, %v]", i, x, box.Lower[i], box.Upper[i])
		}
	}
	taken := make([]bool, len(sample))
	for f, inputs := range features {
		for _, i := range inputs {
			if i < 0 || i >= len(taken) || taken[i] {
				return fmt.Errorf("feature %d: input %d does not exist, or is listed twice", f, i)
			}
			taken[i] = true
		}
	}
	return nil
}

// explainer is one call of Explain. Its Undecided features are in the order in which they are to be freed, and
// a group is the first few of them.
type explainer struct {
	Explanation
	*harm
	problem Problem
	opts    Options

	violating int       // the size of the smallest group that is known to have a counterexample, or noGroup
	latest    []float64 // the latest counterexample, or nil
	cutShort  bool      // whether a larger budget might decide more than this round has
	err       error
}

const noGroup = math.MaxInt32

const (
	firstBudget, budgetGrowth = 50 * work.Millisecond, 4
	// leastBudget is about what the first attack takes on a small network. A call with less is not worth making.
	leastBudget = 10 * work.Millisecond
)

func (e *explainer) search(ctx context.Context) {
	e.sort(e.Undecided, e.sample)
	for budget := firstBudget; e.unfinished(ctx); budget = budget.Scaled(budgetGrowth) {
		e.cutShort = false
		e.freeInGroups(ctx, budget)
		e.freeSingly(ctx, budget)
		if !e.cutShort {
			return
		}
	}
}

func (e *explainer) unfinished(ctx context.Context) bool {
	return len(e.Undecided) > 0 && e.err == nil && ctx.Err() == nil
}

// freeInGroups frees groups that each go at most half of the way to a counterexample. It stops when the budget fails
// on one that goes no further, since the next round does more for the same work than smaller groups would.
func (e *explainer) freeInGroups(ctx context.Context, budget work.Amount) {
	unproved := noGroup // the size of the smallest group that this budget has not decided
	for size := len(e.Undecided); e.unfinished(ctx); {
		if unproved <= max(1, min(e.violating, len(e.Undecided))/2) {
			e.narrow(ctx, unproved, max(leastBudget, budget/32))
			return
		}
		size = min(size, len(e.Undecided), max(1, min(unproved, e.violating)/2))
		needed := len(e.Needed)
		switch e.free(ctx, size, budget) {
		case Unsat:
			unproved, size = unproved-size, 2*size
		case Sat:
		default:
			unproved = size
		}
		if len(e.Needed) > needed && e.violating == noGroup { // the margin is used up, so a large group is no use
			size = 1
		}
	}
}

// narrow looks for a smaller violating group by bisection, above a size that has shown no counterexample.
func (e *explainer) narrow(ctx context.Context, unbroken int, budget work.Amount) {
	for e.violating != noGroup && e.violating-unbroken > 1 && e.unfinished(ctx) {
		size := (unbroken + e.violating) / 2
		if e.free(ctx, size, budget) != Sat {
			unbroken = size
		}
	}
}

// freeSingly shares a budget among the undecided features. It mostly finds witnesses.
func (e *explainer) freeSingly(ctx context.Context, budget work.Amount) {
	if len(e.Undecided) == 0 {
		return
	}
	if budget /= work.Amount(len(e.Undecided)); budget < leastBudget {
		e.cutShort = true
		return
	}
	for _, f := range slices.Backward(slices.Clone(e.Undecided)) {
		if i := slices.Index(e.Undecided, f); i >= 0 && e.unfinished(ctx) {
			e.settle(ctx, i, e.verify(ctx, []int{f}, budget))
		}
	}
}

// free tries to free the group of that size.
func (e *explainer) free(ctx context.Context, size int, budget work.Amount) Verdict {
	group := e.Undecided[:size]
	r := e.verify(ctx, group, budget)
	switch {
	case size == 1:
		e.settle(ctx, 0, r)
	case r.Verdict == Sat:
		e.violating, e.latest = size, r.Inputs
		e.sort(group, r.Inputs)
		e.reuseWitness(ctx)
	case r.Verdict == Unsat:
		e.Free, e.Undecided, e.Arithmetic = append(e.Free, group...), e.Undecided[size:], r.Arithmetic
		if e.violating != noGroup {
			e.violating -= size
		}
		e.reuseWitness(ctx)
	}
	return r.Verdict
}

// settle takes in the result of freeing the undecided feature at position i by itself.
func (e *explainer) settle(ctx context.Context, i int, r Result) {
	switch r.Verdict {
	case Sat:
		e.latest = r.Inputs
		e.keep(i, r)
	case Unsat:
		e.Free, e.Arithmetic = append(e.Free, e.Undecided[i]), r.Arithmetic
		e.Undecided = slices.Delete(e.Undecided, i, i+1)
		if i < e.violating && e.violating != noGroup {
			e.violating--
		}
	default:
		return
	}
	e.reuseWitness(ctx)
}

// keep notes that the undecided feature at position i is needed.
func (e *explainer) keep(i int, witness Result) {
	e.Needed = append(e.Needed, Necessity{e.Undecided[i], witness.Inputs, witness.Outputs})
	e.Undecided = slices.Delete(e.Undecided, i, i+1)
	if i < e.violating {
		e.violating = noGroup
	}
}

// reuseWitness makes witnesses for undecided features from the latest counterexample. With only the free features
// left as they are in it, that just misses the cases, and one more feature is often enough to meet one.
func (e *explainer) reuseWitness(ctx context.Context) {
	if e.latest == nil {
		return
	}
	near := slices.Clone(e.latest)
	e.eachFixedInput(nil, func(i int) { near[i] = e.sample[i] })
	for f, candidate := range e.tipping(near, slices.Clone(e.Undecided)) {
		if !e.unfinished(ctx) {
			return
		}
		if r := e.verifyIn(ctx, candidate, candidate, firstBudget); r.Verdict == Sat {
			e.keep(slices.Index(e.Undecided, f), r)
		}
	}
}

// eachFixedInput visits the inputs of the features that are neither free nor in a group.
func (e *explainer) eachFixedInput(group []int, visit func(input int)) {
	varies := make([]bool, len(e.features))
	for _, f := range slices.Concat(e.Free, group) {
		varies[f] = true
	}
	for f, inputs := range e.features {
		for _, i := range inputs {
			if !varies[f] {
				visit(i)
			}
		}
	}
}

// verify decides the problem in which only the free features and a group vary.
func (e *explainer) verify(ctx context.Context, group []int, budget work.Amount) Result {
	lower, upper := slices.Clone(e.box.Lower), slices.Clone(e.box.Upper)
	e.eachFixedInput(group, func(i int) { lower[i], upper[i] = e.sample[i], e.sample[i] })
	r := e.verifyIn(ctx, lower, upper, budget)
	e.cutShort = e.cutShort || r.Verdict == Timeout
	return r
}

func (e *explainer) verifyIn(ctx context.Context, lower, upper []float64, budget work.Amount) Result {
	p, opts := e.problem, e.opts
	p.Regions = []Region{{Lower: lower, Upper: upper, Cases: p.Regions[0].Cases}}
	ctx, cancel := work.Allow(ctx, budget)
	defer cancel()
	r, err := p.inPortions(ctx, opts, verifyWhole)
	e.Work, e.err = e.Work+r.Work, cmp.Or(e.err, err)
	return r
}

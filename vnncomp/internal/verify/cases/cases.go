// Package cases brings a query into the disjunctive normal form that the engine takes. A region is a box of
// inputs, and each of its cases is a conjunction of constraints. Numbers are rounded outward, so every real
// point that satisfies the query lies in a region and meets one of its cases.
//
// A depth-first walk assumes the conjuncts of a formula, then tries each alternative of its
// disjunctions in turn and undoes it afterwards, so that only the result takes memory.
package cases

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/memory"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// The limits keep the result within 500 MB and 2 s. The competition's largest properties have
// 120,000 cases, as many constraints, and 3.4 million ranges.
const (
	maxCases       = 800_000
	maxConstraints = 1_600_000 // in all cases together
	maxRanges      = 1 << 24   // regions times inputs
	maxExactTerms  = 300_000   // variables, numbers and operators that go through exact arithmetic
)

// A conjunction of disjunctions has a case for each combination of their alternatives. It is expanded into
// at most expansion cases, or growth times the alternatives of its longest disjunction. Each disjunction
// that is left over becomes a single constraint on a minimum.
const (
	expansion = 1024
	growth    = 4
)

type builder struct {
	ctx     context.Context
	query   *vnnlib.Query
	problem engine.Problem
	err     error // the first; it ends the walk
	plain   bool  // see Plain

	// What the path to the current point of the walk has assumed.
	box
	stack []engine.Constraint
	facts []fact // what the constraints were made from
	signs []signedDivisor
	rows  []*form // the linear constraints on several inputs
	// eithers holds pairs of constraints of which one must hold.
	eithers [][2]engine.Constraint
	// holes holds pairs of bounds likewise, if dividing is set. One that is left out sets undivided.
	holes               [][2]bound
	dividing, undivided bool

	// The input sets that hold in every case. They are collected until emitSets.
	balls       []pendingBall
	feeds       []pendingFeed
	setsEmitted bool
	reserved    map[int]bool           // the inputs of the balls, choices and feeds
	termsOf     map[*form]*engine.Term // finds the constraint of each such row

	regions            regionSet
	atoms              map[goal]*atom
	derived            map[string]int
	factors            map[variable][]*form // of each derived product
	fractions          map[goal]fraction
	numbers            map[string]int // see formOf
	refuting, bounding int            // the steps that are left for contradictions, and for bounds by linear programs
	cases              int
	constraints        int // in the cases so far
	converted          int // inequalities turned into constraints
	exactTerms         int
	steps              uint
	commonRows         int // how many of the rows hold in every case
	renarrowed         int // terms by which the boxes of alternatives have been narrowed
}

// Build returns a problem with all that the query says filled in.
func Build(ctx context.Context, query *vnnlib.Query) (engine.Problem, error) {
	return (&builder{ctx: ctx, query: query}).build()
}

// Plain is Build without the presolve: it looks for no contradictions, leaves quadratics as they are written, and
// draws no box around an ellipsoid or a polytope. A certificate may speak of these cases, so they must not change.
func Plain(ctx context.Context, query *vnnlib.Query) (engine.Problem, error) {
	return (&builder{ctx: ctx, query: query, plain: true}).build()
}

// start readies a builder for translating terms.
func (b *builder) start() error {
	inputs, _ := b.query.Size()
	if err := memory.Expect(2*int64(inputs)*int64(unsafe.Sizeof(edge{})), "a range for each of the query's inputs"); err != nil {
		return err
	}
	b.box, b.atoms, b.derived = newBox(inputs), map[goal]*atom{}, map[string]int{}
	b.reserved, b.termsOf = map[int]bool{}, map[*form]*engine.Term{}
	b.factors, b.fractions, b.numbers = map[variable][]*form{}, map[goal]fraction{}, map[string]int{}
	if !b.plain {
		b.refuting, b.bounding = refutingSteps, boundingSteps
	}
	b.types = b.typesOf()
	return nil
}

func (b *builder) build() (engine.Problem, error) {
	if err := b.start(); err != nil {
		return engine.Problem{}, err
	}
	if b.problem.Whole = b.query.Integers(vnnlib.Input); len(b.problem.Whole) > 0 && b.types == nil {
		b.whole = map[int]bool{}
		for _, i := range b.problem.Whole {
			b.whole[i] = true
		}
	}
	var ors []goal
	possible := true
	for e := range b.query.Assertions() {
		possible = possible && b.assume(newGoal(e, false), &ors)
	}
	if possible = possible && b.mergeSame() && b.emitSets(&ors) && b.propagate(); possible {
		ors, possible = b.choose(ors)
	}
	if possible {
		b.chooseIntegers()
		const room = 16 // so that most alternatives add theirs without allocating
		b.stack, b.facts = slices.Grow(b.stack, room), slices.Grow(b.facts, room)
		b.commonRows = len(b.rows)
		b.split(ors, nil, expansion)
	}
	if b.err == nil {
		b.problem.Regions, b.err = b.regions.finish()
	}
	if b.err != nil {
		return engine.Problem{}, b.err
	}
	return b.problem, nil
}

// fail records an error. It returns false, which abandons the current path.
func (b *builder) fail(err error) bool {
	if b.err == nil {
		b.err = err
	}
	return false
}

// running says whether the walk goes on. It looks at the context now and then.
func (b *builder) running() bool {
	if b.steps++; b.steps%256 == 1 {
		b.fail(b.ctx.Err())
	}
	return b.err == nil
}

// assume adds the conjuncts of g to what is assumed, and its disjunctions to ors. It returns false if they
// contradict what is assumed.
func (b *builder) assume(g goal, ors *[]goal) bool {
	switch {
	case !b.running():
		return false
	case g.isOr():
		*ors = append(*ors, g)
		return true
	case g.op == vnnlib.Equal && b.depth == 0 && !b.setsEmitted && (b.noteSame(g) || b.noteFeed(g)):
		return true
	case g.isAnd():
		for part := range g.parts() {
			if !b.assume(part, ors) {
				return false
			}
		}
		return true
	case g.divisor != undivided:
		return b.assumeSigned(g)
	case b.multipliesOut(g):
		*ors = append(*ors, goal{g.expr, g.op, anySign})
		return true
	}
	if p := b.asPieces(g); p != nil {
		if done, possible := b.assumePieces(g, p); done {
			return possible
		}
	}
	if limit, ok := b.asBound(g); ok {
		changed, possible := b.tighten(limit)
		if !changed || !possible || !limit.strict {
			return possible
		}
	}
	c, row, known := b.constraint(g)
	if a := b.atoms[g]; a != nil && !b.encloseEllipsoid(a.written) {
		return false
	}
	return b.push(fact{goal: g}, c, row, known)
}

// push assumes a constraint, whose exact form is given if it is linear in inputs alone.
func (b *builder) push(from fact, c engine.Constraint, row *form, known truth) (possible bool) {
	if known != open {
		return known == always
	}
	if row != nil && len(row.terms) > 1 {
		b.rows = append(b.rows, row)
		if b.depth == 0 {
			b.termsOf[row] = &c.Terms[0]
		}
	}
	from.terms, from.ofInputs = c.Terms, row != nil || from.exact == nil && !from.expr.Has(vnnlib.Output)
	b.stack, b.facts = append(b.stack, c), append(b.facts, from)
	return true
}

// planned, as an allowance, says that every disjunction from here on is to be expanded.
const planned = -1

// split emits the cases of the disjunctions just found, together with the pending ones.
// Products of disjunctions may make up to allowance cases.
func (b *builder) split(found, pending []goal, allowance int) {
	if allowance != planned && len(found) > 0 {
		if len(found) > 1 {
			var possible bool
			if found, possible = b.plan(found, allowance); !possible {
				return
			}
			allowance = planned
		}
		b.condense(found)
	}
	if len(found) > 0 {
		pending = slices.Concat(found, pending)
	}
	if len(pending) == 0 {
		if b.contradictory() {
			b.stack = append(b.stack, refuted)
		}
		b.emitAround(b.holes)
		return
	}
	if allowance > 0 {
		allowance /= pending[0].arity()
	}
	stack, facts, signs, rows, eithers, holes := b.stack, b.facts, b.signs, b.rows, b.eithers, b.holes
	for alternative := range pending[0].parts() {
		if b.err != nil {
			return
		}
		mark := b.mark()
		var ors []goal
		possible := b.assume(alternative, &ors)
		if possible && (len(b.trail) > mark || len(b.rows) > len(rows)) {
			possible = b.propagate()
		}
		if possible {
			b.split(ors, pending[1:], allowance)
		}
		b.undo(mark)
		b.stack, b.facts, b.signs, b.rows, b.eithers, b.holes = stack, facts, signs, rows, eithers, holes
	}
}

// plan returns the disjunctions to expand, and assumes the others as they are. Those that speak
// of inputs come first, as they make the boxes.
func (b *builder) plan(ors []goal, allowance int) (expand []goal, possible bool) {
	var onInputs, others []goal
	for _, g := range ors {
		allowance = max(allowance, growth*g.arity())
		if eval.Mentions(g.expr, vnnlib.Input) {
			onInputs = append(onInputs, g)
		} else {
			others = append(others, g)
		}
	}
	for _, g := range append(onInputs, others...) {
		if n := g.count(); n <= allowance {
			expand, allowance = append(expand, g), allowance/n
			continue
		}
		c, known := b.unexpanded(g)
		if known == never || !b.enclose(g) {
			return nil, false
		}
		if known == open {
			b.stack, b.facts = append(b.stack, c), append(b.facts, fact{goal: g})
		}
	}
	return expand, b.propagate()
}

// unexpanded expresses a formula as one constraint: a conjunction bounds the greatest of its
// parts, a disjunction the least. It is strict if they all are, and otherwise relaxed to admit
// the boundary.
func (b *builder) unexpanded(g goal) (engine.Constraint, truth) {
	if !g.isAnd() && !g.isOr() || g.divisor == anySign {
		c, _, known := b.constraint(g)
		return c, known
	}
	op, neutral := engine.Max, always
	if g.isOr() {
		op, neutral = engine.Min, never
	}
	var parts []engine.Constraint
	for part := range g.parts() {
		switch c, known := b.unexpanded(part); known {
		case open:
			parts = append(parts, c)
		case neutral:
		default:
			return c, known
		}
	}
	if len(parts) == 0 {
		return engine.Constraint{}, neutral
	}
	return b.combine(op, parts), open
}

func (b *builder) combine(op engine.Op, parts []engine.Constraint) engine.Constraint {
	if len(parts) == 1 {
		return parts[0]
	}
	args, strict := make([]engine.Linear, len(parts)), true
	for i, c := range parts {
		args[i], strict = c.Linear, strict && c.Strict
	}
	v := engine.Derived(len(b.problem.Derived))
	b.problem.Derived = append(b.problem.Derived, engine.Derivation{Op: op, Args: args})
	return engine.Constraint{Linear: engine.Linear{Terms: []engine.Term{{Coef: 1, Var: v}}}, Strict: strict}
}

// condense replaces the assumed constraints by their greatest, one for the strict and one for the
// others, if copying them into every case of ors would take too much memory.
func (b *builder) condense(ors []goal) {
	const few, manyCopies = 4, 1 << 18
	if len(b.stack) <= few {
		return
	}
	copies := len(b.stack)
	for _, g := range ors {
		copies = min(copies*g.count(), manyCopies)
	}
	if copies < manyCopies {
		return
	}
	all := b.stack
	b.stack = nil
	for _, strict := range []bool{false, true} {
		parts := slices.DeleteFunc(slices.Clone(all), func(c engine.Constraint) bool { return c.Strict != strict })
		if len(parts) > 0 {
			b.stack = append(b.stack, b.combine(engine.Max, parts))
		}
	}
}

// emit adds what is assumed as a case, once for each side of each pair.
func (b *builder) emit(eithers [][2]engine.Constraint) {
	if len(eithers) > 0 {
		stack := b.stack
		for _, c := range eithers[0] {
			b.stack = append(stack, c) //nolint:gocritic // each side takes the same place
			b.emit(eithers[1:])
		}
		b.stack = stack
		return
	}
	b.cases++
	b.constraints += len(b.stack)
	switch {
	case b.cases > maxCases:
		b.fail(limitError(maxCases, "cases"))
	case b.constraints > maxConstraints:
		b.fail(limitError(maxConstraints, "constraints"))
	case b.findRegion():
		b.regions.add(b.region, b.stack)
	}
}

func limitError(limit int, what string) error {
	return fmt.Errorf("the property has more than the limit of %d %s: %w", limit, what, errors.ErrUnsupported)
}

package cases

import (
	"fmt"
	"math/big"
	"math/bits"
	"slices"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// The engine bounds some input sets more tightly if it is told their structure than if it gets them as
// constraints. These are norm balls, choices among the values of a discrete feature, and feeds, where an input
// is another network's output. An input may belong to only one such set, so the sets are collected until it
// is known which inputs are equal. A set that needs an input which another has reserved stays a constraint.

type pendingBall struct {
	engine.Ball
	goal goal
}

type pendingFeed struct {
	engine.Feed
	goal goal
}

// noteFeed records an equality if it says that an input is an output.
func (b *builder) noteFeed(g goal) bool {
	input, output := g.expr.Sides()
	if input.Op() == vnnlib.Output {
		input, output = output, input
	}
	if input.Op() != vnnlib.Input || output.Op() != vnnlib.Output {
		return false
	}
	b.feeds = append(b.feeds, pendingFeed{engine.Feed{Output: output.Index(), Input: input.Index()}, g})
	return true
}

// emitSets hands the engine the feeds and balls. It returns false if they contradict what is assumed.
func (b *builder) emitSets(ors *[]goal) bool {
	b.setsEmitted = true
	usual := b.emitFeeds()
	for _, ball := range b.balls {
		if b.reserve(ball.Inputs) {
			b.problem.Balls = append(b.problem.Balls, ball.Ball)
		} else {
			usual = append(usual, ball.goal)
		}
	}
	for _, g := range usual {
		if !b.assume(g, ors) {
			return false
		}
	}
	return b.recogniseL1Balls()
}

func (b *builder) representative(input int) int { return int(b.find(sideOf(input, false)) / 2) }

// reserve assigns some inputs to a set, if all are distinct and free.
func (b *builder) reserve(inputs []int) bool {
	leaders := map[int]bool{}
	for _, i := range inputs {
		if leader := b.representative(i); !b.reserved[leader] {
			leaders[leader] = true
		}
	}
	if len(leaders) < len(inputs) {
		return false
	}
	for leader := range leaders {
		b.reserved[leader] = true
	}
	return true
}

// emitFeeds adds the feeds to the problem, and returns the equalities that cannot be feeds.
func (b *builder) emitFeeds() (usual []goal) {
	if len(b.feeds) == 0 {
		return nil
	}
	tied := map[int]bool{}
	for _, pair := range b.problem.Same {
		tied[pair[0]], tied[pair[1]] = true, true
	}
	readers := map[int]map[int]bool{} // of each network
	var reaches func(from, to int) bool
	reaches = func(from, to int) bool {
		for next := range readers[from] {
			if reaches(next, to) {
				return true
			}
		}
		return from == to
	}
	for _, f := range b.feeds {
		source, target := b.networkOf(vnnlib.Output, f.Output), b.networkOf(vnnlib.Input, f.Input)
		if tied[f.Input] || reaches(target, source) || !b.reserve([]int{f.Input}) {
			usual = append(usual, f.goal)
			continue
		}
		if readers[source] == nil {
			readers[source] = map[int]bool{}
		}
		readers[source][target] = true
		b.problem.Feeds = append(b.problem.Feeds, f.Feed)
	}
	return usual
}

func (b *builder) networkOf(kind vnnlib.Op, index int) int {
	holds := func(t vnnlib.Tensor) bool { return t.First <= index && index < t.First+t.Len() }
	return slices.IndexFunc(b.query.Networks, func(net vnnlib.Network) bool {
		if kind == vnnlib.Input {
			return slices.ContainsFunc(net.Inputs, holds)
		}
		return slices.ContainsFunc(net.Outputs, holds) || slices.ContainsFunc(net.Hidden, holds)
	})
}

// A ball of the norm 1 may be written out as its faces: Σ ±w·(x - c) ≤ r, for every choice of signs.
const leastL1Dimension, largestL1Dimension = 3, 20 // dimensions

// recogniseL1Balls replaces each such family of constraints by its ball.
func (b *builder) recogniseL1Balls() (possible bool) {
	families := map[string][]*form{}
	var keys []string
	for _, row := range b.rows {
		if n := len(row.terms); n < leastL1Dimension || n > largestL1Dimension || len(b.rows) < 1<<n {
			continue
		}
		var key []byte
		for _, t := range row.terms {
			weight := new(big.Rat).Quo(t.coef, row.terms[0].coef)
			key = fmt.Append(key, t.index, ":", weight.Abs(weight), ",")
		}
		if families[string(key)] == nil {
			keys = append(keys, string(key))
		}
		families[string(key)] = append(families[string(key)], row)
	}
	for _, key := range keys {
		list, budget := l1BallOf(families[key])
		if list == nil {
			continue
		}
		empties := func(q piece) bool { return !b.limit(goal{}, q, budget) } // a plain bound raises no error
		if budget.Sign() < 0 || slices.ContainsFunc(list, empties) {
			return false
		}
		if ball, ok := ballOf(list, budget); ok && b.reserve(ball.Inputs) {
			b.problem.Balls = append(b.problem.Balls, ball)
			b.forget(families[key])
		}
	}
	return true
}

// l1BallOf returns the norm whose faces are some rows with the same weights, or nil if there is none.
func l1BallOf(rows []*form) (list []piece, budget *big.Rat) {
	n := len(rows[0].terms)
	if len(rows) != 1<<n {
		return nil, nil
	}
	constants := make([]*big.Rat, 1<<n) // by the set of positive signs
	for _, row := range rows {
		signs := 0
		for k, t := range row.terms {
			signs |= max(t.coef.Sign(), 0) << k
		}
		constants[signs] = new(big.Rat).Quo(row.constant, new(big.Rat).Abs(row.terms[0].coef))
	}
	if slices.Contains(constants, nil) {
		return nil, nil
	}
	// Turning one sign must add the same to the constant, -2·w·c, whatever the other signs are.
	for signs := 1; signs < 1<<n; signs++ {
		lowest := 1 << bits.TrailingZeros(uint(signs))
		expected := new(big.Rat).Add(constants[signs-lowest], constants[lowest])
		if expected.Sub(expected, constants[0]).Cmp(constants[signs]) != 0 {
			return nil, nil
		}
	}
	for k, t := range rows[0].terms {
		weight := new(big.Rat).Quo(t.coef, rows[0].terms[0].coef)
		weight.Abs(weight)
		inner := single(t.variable)
		inner.constant.Sub(constants[1<<k], constants[0]).Quo(inner.constant, new(big.Rat).Add(weight, weight))
		list = append(list, piece{1, weight, inner})
	}
	budget = new(big.Rat).Add(constants[0], constants[1<<n-1])
	return list, budget.Mul(budget, big.NewRat(-1, 2))
}

// forget drops some rows that the sets imply. A strict one stays in the cases.
func (b *builder) forget(rows []*form) {
	implied := map[*form]bool{}
	places := map[*engine.Term]bool{}
	for _, row := range rows {
		implied[row], places[b.termsOf[row]] = true, true
	}
	b.rows = slices.DeleteFunc(b.rows, func(row *form) bool { return implied[row] })
	b.stack = slices.DeleteFunc(b.stack, func(c engine.Constraint) bool { return !c.Strict && len(c.Terms) > 0 && places[&c.Terms[0]] })
}

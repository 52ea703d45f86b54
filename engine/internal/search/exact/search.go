package exact

import (
	"context"
	"math/big"
	"slices"

	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/work"
)

// marginal is the depth below which a floating-point program may have the wrong sign.
const marginal = 1e-9

// search splits ReLUs depth first.
type search struct {
	ctx      context.Context
	root     *system
	nodes    int          // how many more it may visit
	solution []*big.Float // for each variable, once Feasible
}

func (s *search) run() Outcome {
	start := &system{variables: s.root.variables, proof: s.root.proof}
	for _, c := range s.root.constraints {
		if !start.require(c) {
			return Infeasible
		}
	}
	return s.visit(start)
}

func (s *search) visit(node *system) Outcome {
	if s.nodes--; s.nodes < 0 || s.ctx.Err() != nil {
		return Undecided
	}
	r := relaxed(node)
	a, b := r.rounded()
	work.Of(s.ctx).Add(work.Amount(4 * numberWork * (len(a) + len(b))))
	x, y, depth, ok := lp.Deepest(s.ctx, a, b, make([]float64, len(r.columns)), slices.Repeat([]float64{1}, len(r.columns)))
	if ok && depth < marginal && r.refutedBy(y) {
		return Infeasible
	}
	guess := make([]*big.Float, len(x))
	for j, v := range x {
		guess[j] = big.NewFloat(v)
	}
	if s.solution = s.values(r, guess); s.root.solvedBy(s.solution) {
		return Feasible
	}
	relu := r.weakest(y)
	if relu < 0 {
		outcome, point := r.solve(s.ctx, r.rows)
		s.solution = s.values(r, point)
		return outcome
	}
	if ok && depth < marginal && s.refutedExactly(r, y) {
		return Infeasible
	}
	var parts [2]*system
	first := s.solution[relu].Sign()
	for _, phase := range [...]int{first, 1 - first} {
		part, inhabited := node.fix(relu, phase == 1)
		if parts[phase] = part; inhabited {
			if outcome := s.visit(part); outcome != Infeasible {
				return outcome
			}
		}
	}
	node.recordSplit(relu, parts)
	return Infeasible
}

// refutedExactly solves just the rows that have multipliers, as they came close to a refutation.
func (s *search) refutedExactly(r *relaxation, y []float64) bool {
	var rows []row
	for i, row := range r.rows {
		if y[i] > 0 {
			rows = append(rows, row)
		}
	}
	outcome, _ := r.solve(s.ctx, rows)
	return outcome == Infeasible
}

// values runs the network from the free variables among a relaxation's columns.
func (s *search) values(r *relaxation, columns []*big.Float) []*big.Float {
	values := make([]*big.Float, len(s.root.variables))
	for j, v := range columns {
		values[r.columns[j]] = v
	}
	return s.root.complete(values)
}

// deepen looks briefly for solutions with ever more room, since the first may lie in a sliver of a
// linear piece at the edge of the feasible set.
func deepen(ctx context.Context, root *system, solution []*big.Float) []*big.Float {
	const rounds, nodes, growth = 8, 40, 3
	for range rounds {
		// The room of a constraint is its value, in units of how much it can vary.
		var room *big.Float
		for _, c := range root.constraints {
			if v := c.at(solution); len(c.terms) > 0 && v.Sign() > 0 {
				if v = times(v, powerOfTwo(-root.exponent(c.form))); room == nil || v.Cmp(room) < 0 {
					room = roundedUp(v)
				}
			}
		}
		if room == nil {
			break
		}
		harder := &system{variables: root.variables, constraints: slices.Clone(root.constraints)}
		for i, c := range root.constraints {
			if len(c.terms) > 0 {
				demand := times(times(big.NewFloat(growth), room), powerOfTwo(root.exponent(c.form)))
				harder.constraints[i].form = &form{minus(c.constant, demand), c.terms}
			}
		}
		s := search{ctx: ctx, root: harder, nodes: nodes}
		if s.run() != Feasible {
			break
		}
		solution = s.solution
	}
	return solution
}

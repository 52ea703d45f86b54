package engine

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

// A property of an empty region holds whatever the network computes, which is seldom what its author meant. To find out
// whether a region is empty, we verify the same problem without the networks and without the constraints on their
// outputs.

// emptinessWork is the most that is spent on the question.
const emptinessWork = 200 * work.Millisecond

// empty reports whether it can prove that no input meets the constraints on inputs of any case.
// The problem must be well formed.
func (p Problem) empty(ctx context.Context, opts Options, verify verifier) bool {
	if !slices.ContainsFunc(p.Regions, p.meetsBalls) {
		return true
	}
	ofInputs := p.ofInputs()
	if p.plainlyInhabited(ofInputs) {
		return false
	}
	var ports []graph.Port
	for _, n := range p.Networks {
		ports = append(ports, (*graph.Model)(n).Inputs()...)
	}
	inputs := len(p.Regions[0].Lower)
	alone := Problem{
		Networks: []*network.Network{(*network.Network)(graph.NewModel(&graph.Graph{Inputs: inputs}, ports, nil))},
		Same:     p.Same, Balls: p.Balls, Choices: p.Choices, Derived: slices.Clone(p.Derived), Regions: slices.Clone(p.Regions),
		Typed: p.Typed,
	}
	for i := range alone.Derived {
		if !ofInputs(Linear{Terms: []Term{{1, Derived(i)}}}) {
			alone.Derived[i] = Derivation{Op: Max, Args: []Linear{{}}}
		}
	}
	for i, r := range p.Regions {
		alone.Regions[i].Cases = make([]Case, len(r.Cases))
		for k, c := range r.Cases {
			alone.Regions[i].Cases[k] = slices.DeleteFunc(slices.Clone(c), func(c Constraint) bool { return !ofInputs(c.Linear) })
		}
	}
	if !p.Typed { // otherwise rounding may let an input in
		opts.Arithmetic = Real
	}
	ctx, cancel := work.Allow(ctx, emptinessWork)
	defer cancel()
	result, err := alone.inPortions(ctx, Options{Arithmetic: opts.Arithmetic, Threads: 1, Memory: opts.Memory}, verify)
	return err == nil && result.Verdict == Unsat
}

// meetsBalls reports whether the box of a region may meet each ball by itself.
func (p Problem) meetsBalls(r Region) bool {
	return !slices.ContainsFunc(p.sets().Balls, func(b spec.Ball) bool {
		nearest := make([]float64, len(r.Lower))
		for k, i := range b.Inputs {
			nearest[i] = min(max(b.Centre[k], r.Lower[i]), r.Upper[i])
		}
		return distance(b, nearest) > b.Radius*(1+0x1p-20)
	})
}

func distance(b spec.Ball, x []float64) float64 {
	if b.Scale == nil {
		b.Scale = slices.Repeat([]float64{1}, len(b.Inputs))
	}
	return b.Distance(x)
}

// ofInputs returns the test of whether an expression depends on inputs alone.
func (p Problem) ofInputs() func(Linear) bool {
	derived := make([]bool, len(p.Derived))
	test := func(l Linear) bool {
		return !slices.ContainsFunc(l.Terms, func(t Term) bool {
			return t.Var.kind == prepare.Output || t.Var.kind == prepare.Derived && !derived[t.Var.index]
		})
	}
	for i, d := range p.Derived {
		derived[i] = !slices.ContainsFunc(d.Args, func(l Linear) bool { return !test(l) })
	}
	return test
}

// plainlyInhabited tries one point near the middle of each box. That spares nearly every problem the search.
func (p Problem) plainlyInhabited(ofInputs func(Linear) bool) bool {
	sets := p.sets()
	for _, r := range p.Regions {
		x, ok := middle(spec.Box{Lower: r.Lower, Upper: r.Upper}, sets)
		if !ok || slices.ContainsFunc(p.Same, func(pair [2]int) bool { return x[pair[0]] != x[pair[1]] }) {
			continue
		}
		fails := func(c Constraint) bool {
			if !ofInputs(c.Linear) {
				return false
			}
			sum := c.Const
			for _, t := range c.Terms {
				if t.Var.kind != prepare.Input {
					return true
				}
				sum += t.Coef * x[t.Var.index]
			}
			return !(sum < 0 || sum == 0 && !c.Strict)
		}
		if slices.ContainsFunc(r.Cases, func(c Case) bool { return !slices.ContainsFunc(c, fails) }) {
			return true
		}
	}
	return false
}

// middle returns a point of a box that lies in some sets, if it finds one.
func middle(box spec.Box, sets spec.Sets) (x []float64, ok bool) {
	x = make([]float64, len(box.Lower))
	for i, lo := range box.Lower {
		if x[i] = lo/2 + box.Upper[i]/2; math.IsInf(x[i], 0) || math.IsNaN(x[i]) {
			x[i] = 0
		}
	}
	for _, b := range sets.Balls {
		for k, i := range b.Inputs {
			x[i] = b.Centre[k]
		}
	}
	if box, ok = sets.Nearest(box, x); !ok {
		return nil, false
	}
	for i, lo := range box.Lower {
		if lo > box.Upper[i] {
			return nil, false
		}
		x[i] = min(max(x[i], lo), box.Upper[i])
	}
	return x, !slices.ContainsFunc(sets.Balls, func(b spec.Ball) bool { return distance(b, x) > b.Radius })
}

// Package exact decides small piecewise-linear problems with no rounding at all.
//
// It is the last resort where a margin is too thin for floating-point bounds. The network becomes
// linear forms in its inputs and unstable ReLUs, whose phases are then searched depth first. A
// floating-point linear program guides the search, but only exact arithmetic closes a branch.
package exact

import (
	"context"
	"math"
	"math/big"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// Atom means Value >= 0, or Value > 0 if Strict.
type Atom struct {
	Value  graph.Value
	Strict bool
}

// Outcome is the answer to whether some input meets all atoms.
type Outcome uint8

// The outcomes.
const (
	Undecided Outcome = iota
	Infeasible
	Feasible
)

const (
	// maxWeights and maxProducts hold the lowering to a few seconds, at about 100 ns a product.
	maxWeights  = 1 << 20
	maxProducts = 1 << 25
	// maxUnstable is far beyond what enumeration can finish, unless nearly all of it is pruned.
	maxUnstable = 128
)

// Suits reports whether g is small and piecewise linear, so that Decide is worth trying.
func Suits(g *graph.Graph) bool {
	weights := 0
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			weights += len(a.Entries)
			for _, b := range a.Blocks {
				weights += len(b.Rows) * len(b.Cols)
			}
		} else if !isReLU(layer) {
			return false
		}
	}
	return weights <= maxWeights
}

func isReLU(layer graph.Layer) bool {
	a, ok := layer.(*graph.Apply)
	return ok && a.F.Kind == relax.ReLU
}

// Decide reports whether some real input with lo <= x <= hi meets all atoms. It is Undecided if ctx
// ends, or if what the atoms depend on is too large, not finite or not piecewise linear.
//
// With Feasible comes a solution from well inside the feasible set, rounded to float64. The set may
// be too thin to hold any float64, so the point still needs checking.
//
// Inexact weights are allowed every value within their errors, and so can only show Infeasible. A
// solution for some such weights is returned with Undecided, as a point worth trying.
func Decide(ctx context.Context, g *graph.Graph, lo, hi []float64, atoms []Atom) (Outcome, []float64) {
	return Prove(ctx, nil, g, lo, hi, atoms)
}

// Prove is Decide for a certificate. With Infeasible, it has written the steps that refute a case with those atoms.
func Prove(ctx context.Context, proof *record.Writer, g *graph.Graph, lo, hi []float64, atoms []Atom) (Outcome, []float64) {
	for i := range lo {
		if lo[i] > hi[i] {
			return Infeasible, nil
		}
	}
	l := lowering{system: system{proof: proof}, ctx: ctx, graph: g}
	lowered := l.lower(lo, hi, atoms)
	work.Of(ctx).Add(work.Amount(numberWork * g.Len()))
	if !lowered {
		return Undecided, nil
	}
	s := search{ctx: ctx, root: &l.system, nodes: math.MaxInt}
	if outcome := s.run(); outcome != Feasible {
		return outcome, nil
	}
	point := l.input(deepen(ctx, s.root, s.solution), lo, hi)
	if l.inexact {
		return Undecided, point
	}
	return Feasible, point
}

// input maps a solution back to the box. An input that does not matter stays near its middle.
func (l *lowering) input(solution []*big.Float, lo, hi []float64) []float64 {
	x := make([]float64, len(lo))
	for i := range x {
		if f := l.forms[i]; f != nil {
			x[i], _ = f.at(solution).Float64()
		} else if mid := lo[i]/2 + hi[i]/2; finite(mid) {
			x[i] = mid
		}
		x[i] = min(max(x[i], lo[i]), hi[i])
	}
	return x
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

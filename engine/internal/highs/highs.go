// Package highs bounds shallow problems with the HiGHS solver, which is loaded at run time.
//
// HiGHS works to tolerances, so unlike the rest of the engine its bounds are not proofs to the last
// bit. They carry the margin that Maximize states.
package highs

import (
	"context"
	"math"
)

// Shallow is the problem: maximise C·y + Σ S_j relu(z_j), where z = W·y + B, subject to
// Lo <= y <= Hi and L <= z <= U. W is in row-major order. A nil C counts as 0, and L and U may be infinite.
type Shallow struct {
	C, Lo, Hi     []float64 // one for each y
	W, B, S, L, U []float64 // a row or an element for each z
}

// Limits end a solve early.
type Limits struct {
	Nodes  int     // the most nodes to search, or 0 for no limit
	Target float64 // a bound below this is good enough; -Inf asks for the optimum
}

// Library is a loaded HiGHS. It is safe for concurrent use, and each solve takes one thread.
type Library struct{ solver solver }

// solver finds a lower bound on a model's minimum, or else -Inf. It may stop once the bound exceeds enough.
type solver interface {
	minimize(ctx context.Context, m *model, nodes int, enough float64) float64
}

// Open loads HiGHS from the file or directory that DEEPMIP_HIGHS names. If that is not set, it
// looks beside the program and then in the system's directories, but never in the working directory.
func Open() (*Library, error) {
	s, err := openSolver()
	if err != nil {
		return nil, err
	}
	return &Library{s}, nil
}

// Maximize bounds the maximum of p from above. It returns by the time that ctx ends, and keeps no
// reference to p.
//
// The result is the solver's dual bound, never its incumbent, plus a margin: a millionth of the sum
// of the objective's terms at their largest, and about 10⁻⁹ of the largest coefficient for each
// variable. It is +Inf if nothing is proved. That includes a problem that seems infeasible, which
// rests on tolerances, and one whose numbers are too badly scaled for the margin to hold.
func (l *Library) Maximize(ctx context.Context, p Shallow, limits Limits) (upper float64) {
	m, ok := encode(p)
	if !ok || ctx.Err() != nil {
		return math.Inf(1)
	}
	lower := l.solver.minimize(ctx, m, limits.Nodes, (m.offset-limits.Target)/m.unit)
	if upper = m.offset - m.unit*lower; !finite(upper) {
		return math.Inf(1)
	}
	return upper
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

package witness

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// Thin is the largest miss that rounding may make up for, in standard deviations of that rounding.
const Thin = noise.Sigmas

// Nearby is the largest miss, in the same units, from which a finer search may still get within Thin.
const Nearby = 500 * Thin

// candidate is a point that has been replayed.
type candidate struct {
	Witness // with a margin of 0 unless it is met
	given   prepare.Given
	met     bool    // in the reals
	miss    float64 // as Probe returns it
	// eligible says that the point is a counterexample if the runtime agrees, and plausible that the runtime may well
	// agree.
	eligible, plausible bool

	inside []float64     // the real point that it stands for
	values []float64     // of the graph, in float64
	spread *noise.Spread // nil unless its rounding has been estimated
}

// replay rounds a point to the input types, and measures by how much it meets or misses a case.
func (j *Judge) replay(c prepare.Given, point []float64) *candidate {
	k := &candidate{given: c, miss: math.Inf(1)}
	entered, point := j.enter(c.Box, point)
	if point == nil {
		return k
	}
	x, inside := j.typed(c.Stated, entered, point)
	if x == nil || c.Impossible || !j.inBalls(inside) {
		return k
	}
	g := j.Query.Graph
	double, run := j.evaluateAndRun(x)
	if !g.KeepsGuards(double) {
		return k
	}
	k.Inputs, k.inside, k.values = x, inside, double
	k.Outputs = graph.Pick(double, j.Query.Values[prepare.Output])
	j.feed(k)
	k.met = j.holds(c, double) && !slices.ContainsFunc(k.Outputs, math.IsNaN)
	k.eligible = k.met || !j.Real
	// Where a range holds no number of the input type, the nearest stands for a real point inside.
	if !slices.Equal(x, inside) {
		k.met = k.met && j.holds(c, evaluate[float64](j, inside))
		k.eligible = k.met
	}
	if k.met && j.Real && !j.Confirm(c, inside) {
		k.met, k.eligible = false, false
	}
	if k.met && run != nil && j.meets(c, x, run) {
		k.Outputs, k.margin, k.miss = run, firmMargin, 0
		return k
	}
	if !k.met && j.Opaque != "" {
		k.miss = 0
		return k
	}
	if !k.met && (j.Real || len(g.Roundings) == 0) {
		return k
	}

	r := &noise.Replay{Network: j.network, Double: double, Single: evaluate[float32](j, x), Scale: noise.ScaleOf(j.Query.Elements)}
	if j.failsBy(c, r, plainMiss) && isPlain(g) {
		return k
	}
	spread := r.Spread(j.Task)
	if !spread.KeepsPremises() { // the graph says nothing of this point
		k.miss, k.eligible = 0, !j.Real
		return k
	}
	k.spread, k.miss = spread, j.miss(c, spread)
	k.plausible = k.miss <= Thin && !spread.Jumps || k.miss <= 1
	if k.met && spread.Stands() {
		if k.margin = j.margin(c, spread); halfMargin <= k.margin && k.margin < wideMargin {
			k.margin = min(k.margin, j.sharedMargin(c, spread))
		}
		if k.margin < firmMargin && !isPlain(g) { // the errors of a runtime's functions lean one way, and may fill half the margin
			k.margin = 0
		}
	}
	return k
}

// isPlain reports whether a graph is made of sums and ReLUs, in no format coarser than float32.
func isPlain(g *graph.Graph) bool {
	for i, layer := range g.Layers {
		l, isApply := layer.(*graph.Apply)
		r := g.Rounding(i)
		if isApply && l.F.Kind != relax.ReLU || r.Result != nil || r.Limits != nil || r.Format.Unit() > graph.Single.Unit() {
			return false
		}
	}
	return true
}

// A point that misses by plainMiss times the difference of the two replays needs no estimate of its rounding, if the
// graph has only sums and ReLUs.
const plainMiss = 64 * Nearby

// typed moves a point to the input types, in a part of a box or else next to that part. It returns nil if
// a type has no value that near, or equal inputs have none in common. It also returns the nearest point
// inside the part.
func (j *Judge) typed(box, part spec.Box, point []float64) (x, inside []float64) {
	elements := j.Query.Elements
	x = make([]float64, len(point))
	inside = make([]float64, len(point))
	for i, first := range j.Query.Values[prepare.Input] {
		lo, hi := part.Lower[first], part.Upper[first]
		x[i] = representable(elements[first], point[first], lo, hi)
		inside[i] = min(max(x[i], lo), hi)
		if x[i] != inside[i] {
			x[i] = representable(elements[first], inside[i], box.Lower[first], box.Upper[first])
		}
		near := math.Abs(x[i]-inside[i]) <= elements[first].Format().Spacing(math.Abs(x[i]))
		if !near || representable(elements[i], x[i], x[i], x[i]) != x[i] {
			return nil, nil
		}
	}
	j.tie(x)
	j.tie(inside)
	return x, inside
}

func (j *Judge) holds(c prepare.Given, values []float64) bool {
	return allHold(c.Constraints, func(v prepare.Var) float64 { return values[j.Query.Value(v)] })
}

func allHold(constraints []prepare.Constraint, value func(prepare.Var) float64) bool {
	for _, c := range constraints {
		if excess := signedSum(c.Linear, value); !(excess < 0 || excess == 0 && !c.Strict) {
			return false
		}
	}
	return true
}

func sum[T float32 | float64](l prepare.Linear, value func(prepare.Var) T) T {
	total := T(l.Const)
	for _, t := range l.Terms {
		total += T(t.Coef) * value(t.Var)
	}
	return total
}

// derive computes a derived variable as it is defined.
func derive[T float32 | float64](d prepare.Derivation, value func(prepare.Var) T) T {
	result := sum(d.Args[0], value)
	switch {
	case d.Op == prepare.Reciprocal:
		return 1 / result
	case d.Op == prepare.Step && result > 0:
		return 1
	case d.Op == prepare.Step:
		return 0
	}
	for _, l := range d.Args[1:] {
		switch next := sum(l, value); d.Op {
		case prepare.Product:
			result *= next
		case prepare.Min:
			result = min(result, next)
		case prepare.Max:
			result = max(result, next)
		}
	}
	return result
}

// Network is the query's graph, ready to be evaluated.
func (j *Judge) Network() *eval.Network {
	j.prepare.Do(func() { j.network = eval.New(j.Task, j.Query.Graph) })
	return j.network
}

// evaluateAndRun replays the graph in float64. If the runtime comes first, it also returns the outputs that
// the runtime has given meanwhile, and otherwise nil.
func (j *Judge) evaluateAndRun(x []float64) (double, run []float64) {
	if !j.RuntimeFirst || len(j.Query.Fed) > 0 {
		return evaluate[float64](j, x), nil
	}
	j.Task.Each(2, 2, func(_, job int) {
		if job == 1 {
			double = evaluate[float64](j, x)
		} else if outputs, err := j.run(x); err == nil {
			run = outputs
		}
	})
	return double, run
}

// evaluate replays the graph, and then computes the derived variables as they are defined.
func evaluate[T float32 | float64](j *Judge, x []float64) []T {
	query := j.Query
	values := eval.Values[T](j.Task, j.Network(), x)
	for i, d := range query.Derived {
		if d.Op != prepare.Derivative { // which only the graph computes
			values[query.Values[prepare.Derived][i]] = derive(d, func(v prepare.Var) T { return values[query.Value(v)] })
		}
	}
	return values
}

// runtimeWork is what a call of the runtime takes, besides about as much as a replay.
const runtimeWork = 30 * work.Microsecond

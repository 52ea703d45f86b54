package judge

import (
	"math"
	"slices"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/machine"
	"deepmip/engine/internal/relax"
	"deepmip/engine/internal/team"
)

// The worst case of rounding is hundreds of times what a runtime ever does, and one replay in float32
// may by chance show far less than it does. So each rounding is taken as independent noise, whose
// variance follows the values through the graph. It is an estimate, and no proof rests on it.

// spread is how much runtimes differ from the real values at one point.
type spread struct {
	variances []float64 // +Inf where a runtime may overflow
	jumps     bool      // whether a step is within reach of the rounding
}

// spreader follows the variances through a graph.
type spreader struct {
	spread
	double  []float64
	single  []float32
	spared  []float64 // the variance that each exact sum would have if it were not
	workers int
}

func spreadOf(g *graph.Graph, double []float64, single []float32, workers int) spread {
	s := &spreader{spread{variances: make([]float64, g.Len())}, double, single, make([]float64, g.Len()), workers}
	for i, layer := range g.Layers {
		start, r := g.Start(i), g.Rounding(i)
		out := s.variances[start:g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			s.affine(l, r, start)
		case *graph.Apply:
			for j, v := range l.In {
				out[j] = s.through(l.F, v)
			}
		case *graph.Product:
			for j := range out {
				out[j] = s.product(l.A[j], l.B[j], l.Selects)
			}
		}
		s.addResultErrors(layer, r, start)
	}
	return s.spread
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

// unrounded reports whether both replays gave a value that a format holds.
func (s *spreader) unrounded(v graph.Value, format graph.Format) bool {
	return float64(s.single[v]) == s.double[v] && format.Round(s.double[v]) == s.double[v]
}

// affine gives a sum of n terms that total S, and whose squares total Q, a variance of n·(S² + Q)/8
// squared unit roundoffs. That is a little above what adding them one by one gives.
func (s *spreader) affine(a *graph.Affine, r graph.Rounding, start graph.Value) {
	variances := s.variances[start:][:a.Len()]
	squares := make([]float64, a.Len())
	team.Each(s.workers, 2, func(_, job int) {
		if job == 0 {
			graph.AddBlocks(squares, a.Blocks, s.double, graph.SquaredTerms)
		} else {
			graph.AddBlocks(variances, a.Blocks, s.variances, graph.SquaredWeights)
		}
	})
	for _, e := range a.Entries {
		squares[e.Row] += e.W * e.W * s.double[e.Col] * s.double[e.Col]
		variances[e.Row] += e.W * e.W * s.variances[e.Col]
	}
	if r.Format == graph.Exact || r.Result != nil {
		return
	}
	exact := make([]bool, a.Len())
	for row := range exact {
		exact[row] = s.unrounded(start+graph.Value(row), r.Format)
	}
	if slices.Contains(exact, true) {
		keepExact(exact, a, s.double, r.Format)
	}
	for _, e := range a.Entries {
		if fraction, _ := math.Frexp(e.W); math.Abs(fraction) != 0.5 { // a scale that rounds the weights it is fused into
			variances[e.Row] += e.W * e.W * s.spared[e.Col]
		} else {
			s.spared[start+graph.Value(e.Row)] += e.W * e.W * s.spared[e.Col]
		}
	}
	unit := r.Format.Unit()
	for row, terms := range machine.Terms(a) {
		v := start + graph.Value(row)
		if a.BiasErr != nil {
			variances[row] += square(a.BiasErr[row] / 4)
		}
		size := squares[row] + max(square(s.double[v]), square(s.double[v]-a.Bias[row]))
		if r.Parts != nil {
			size += square(r.Parts[row])
		}
		extra := r.Extra
		if r.Means != nil {
			size += square(square(s.double[r.Means[row]]))
			extra = 0 // which is a worst case
		}
		own := float64(terms+extra)*size*unit*unit/8 + square(r.Format.Spacing(0))
		if exact[row] {
			s.spared[v] += own
		} else {
			variances[row] += own
		}
	}
}

func square(x float64) float64 { return x * x }

// through is the variance of a function of a value, from how far it moves within the reach of rounding.
func (s *spreader) through(f relax.Func, v graph.Value) float64 {
	x, reach := s.double[v], Thin*math.Sqrt(s.variances[v])
	if reach == 0 {
		return 0
	}
	y := f.Eval(x)
	move := max(math.Abs(f.Eval(x+reach)-y), math.Abs(f.Eval(x-reach)-y))
	if wave := f.Kind == relax.Sin || f.Kind == relax.Cos; wave && reach > 1 {
		move = 2 // the two ends may lie whole periods away
	}
	if f.Stepwise() {
		s.jumps = s.jumps || move != 0
		return square(move)
	}
	return square(move / Thin)
}

func (s *spreader) product(a, b graph.Value, selects bool) float64 {
	va, vb := s.variances[a], s.variances[b]
	if selects && s.double[a] == 0 && va == 0 {
		return 0
	}
	return square(s.double[a])*vb + square(s.double[b])*va + va*vb
}

// addResultErrors adds the stated error of a layer's results, of which Thin deviations are the whole.
// A result that is not known, or may overflow, gets an infinite variance.
func (s *spreader) addResultErrors(layer graph.Layer, r graph.Rounding, start graph.Value) {
	off, known := machine.ResultError(layer, r)
	unit := r.Format.Unit()
	if !known {
		off = machine.Error{Relative: 32 * unit, Absolute: 32 * unit}
	}
	correct := off.Relative < 3*unit // the result is the nearest number
	vanishes := off.Absolute < unit*unit && off.OfArgument == 0
	for j := range layer.Len() {
		v := start + graph.Value(j)
		y := math.Abs(s.double[v])
		exact := correct && s.unrounded(v, r.Format) || vanishes && y == 0
		if off != (machine.Error{}) && !exact {
			bound := off.Relative*y + off.Absolute
			if l, ok := layer.(*graph.Apply); ok {
				bound += off.OfArgument * math.Abs(s.double[l.In[j]])
			}
			s.variances[v] += square(max(bound/Thin, unit*y/2))
		}
		if math.IsNaN(s.variances[v]) || y > r.Format.Largest() || r.Wraps(s.double[v], s.double[v]) {
			s.variances[v] = math.Inf(1)
		}
	}
}

package machine

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Plain interval arithmetic on a machine graph. It is far too loose to prove a property, but it shows
// that nothing overflows, and how far rounding can move the outputs of a shallow network.

// ball holds a value in every execution over a box. Each is within drift of the result without errors.
type ball struct{ centre, radius, drift float64 }

func (b ball) size() float64 { return math.Abs(b.centre) + b.radius }

func (b ball) ends() (lo, hi float64) {
	pad := 0x1p-50 * b.size()
	if math.IsNaN(pad) || math.IsInf(pad, 1) { // as inside a softmax, whose steps no runtime takes
		return math.Inf(-1), math.Inf(1)
	}
	return b.centre - b.radius - pad, b.centre + b.radius + pad
}

func around(lo, hi, drift float64) ball {
	centre := lo/2 + hi/2
	return ball{centre, up(max(hi-centre, centre-lo)), drift}
}

// Overflows reports whether, for all that intervals can show, a partial sum or a result of a machine
// graph may leave its type for an input in a box.
func Overflows(m *graph.Graph, lower, upper []float64) bool {
	if plainlyFits(m, lower, upper) {
		return false
	}
	return OverflowsGiven(m, lower, upper, nil)
}

// Arguments holds proved ranges of the arguments of some elementwise functions, by their results.
type Arguments map[graph.Value][2]float64

// OverflowsGiven is Overflows with the help of better bounds on the machine graph. Those hold in a
// run up to its first overflow, which is all that it takes to show that there is none.
func OverflowsGiven(m *graph.Graph, lower, upper []float64, known Arguments) bool {
	_, fits := enclose(m, lower, upper, known)
	return !fits
}

// Drift bounds how far the errors of a machine graph can move each output, for inputs in a box. It is
// nil if something may overflow. A bound is +Inf if an error passes through anything but sums and ReLUs.
func Drift(m *graph.Graph, lower, upper []float64) []float64 {
	balls, fits := enclose(m, lower, upper, nil)
	if !fits {
		return nil
	}
	drift := make([]float64, len(m.Outputs))
	for i, v := range m.Outputs {
		if drift[i] = balls[v].drift; math.IsNaN(drift[i]) {
			drift[i] = math.Inf(1)
		}
	}
	return drift
}

// masked is the level of a logit that a softmax has dropped. It does no harm if that overflows to -Inf.
const masked = -1e30

func enclose(m *graph.Graph, lower, upper []float64, known Arguments) (balls []ball, fits bool) {
	balls = make([]ball, m.Len())
	for i := range lower {
		balls[i] = around(lower[i], upper[i], 0)
	}
	uses, live := m.Uses()
	for i, layer := range m.Layers {
		if !live[i] {
			continue
		}
		out := balls[m.Start(i):m.Start(i+1)]
		var partial []float64
		switch l := layer.(type) {
		case *graph.Affine:
			partial = encloseSums(out, l, balls)
		case *graph.Apply:
			for j, v := range l.In {
				lo, hi := balls[v].ends()
				if better, ok := known[m.Start(i)+graph.Value(j)]; ok && better[0] <= better[1] {
					lo, hi = max(lo, better[0]), min(hi, better[1])
				}
				out[j] = encloseFunction(l.F, lo, hi, balls[v].drift)
			}
		case *graph.Product:
			for j := range out {
				out[j] = encloseProduct(balls[l.A[j]], balls[l.B[j]])
			}
		}
		r := m.Rounding(i)
		for j, b := range out {
			if uses[int(m.Start(i))+j] == 0 && b.centre+b.radius < masked {
				continue
			}
			largest := b.size()
			if partial != nil {
				largest = max(largest, partial[j])
			}
			if r.Wraps(b.ends()) || r.Format != graph.Exact && !(up(largest) < r.Format.Largest()) {
				return nil, false
			}
		}
	}
	return balls, true
}

// sum is a result in the making: its centre, and the sums of |w| times the sizes, radii and drifts of its operands.
type sum struct{ centre, size, radius, drift float64 }

// encloseSums returns the largest magnitude of a partial sum of each result.
func encloseSums(out []ball, a *graph.Affine, balls []ball) (largest []float64) {
	largest = make([]float64, a.Len())
	sums := make([]sum, a.Len())
	var in []sum
	for _, b := range a.Blocks {
		in = in[:0]
		for _, v := range b.Cols {
			in = append(in, sum{balls[v].centre, balls[v].size(), balls[v].radius, balls[v].drift})
		}
		for i, row := range b.Rows {
			s := sums[row]
			for j, w := range b.W.Data[i*len(in):][:len(in)] {
				s = s.plus(w, in[j])
			}
			sums[row] = s
		}
	}
	for _, e := range a.Entries {
		b := balls[e.Col]
		sums[e.Row] = sums[e.Row].plus(e.W, sum{b.centre, b.size(), b.radius, b.drift})
	}
	for i, terms := range Terms(a) {
		s, own := sums[i], float64(terms+8)*0x1p-52 // the rounding of these very sums
		err := a.WeightErr * s.size
		if a.BiasErr != nil {
			err += a.BiasErr[i]
		}
		size := s.size + math.Abs(a.Bias[i]) + err
		out[i] = ball{s.centre + a.Bias[i], s.radius + err + own*size + 1e-300, (s.drift + err) * (1 + own)}
		largest[i] = size * (1 + own)
	}
	return largest
}

func (s sum) plus(w float64, x sum) sum {
	abs := math.Abs(w)
	return sum{s.centre + w*x.centre, s.size + abs*x.size, s.radius + abs*x.radius, s.drift + abs*x.drift}
}

func encloseFunction(f relax.Func, lo, hi, drift float64) ball {
	if f.Kind == relax.ReLU {
		if hi <= 0 {
			return ball{}
		}
		return around(max(lo, 0), hi, drift)
	}
	lo, hi = f.Range(lo, hi)
	return around(lo, hi, unbounded(drift))
}

func encloseProduct(a, b ball) ball {
	radius := math.Abs(a.centre)*b.radius + a.radius*b.size() + 0x1p-50*a.size()*b.size()
	return ball{a.centre * b.centre, up(radius) + 1e-300, unbounded(a.drift + b.drift)}
}

// unbounded is the drift after a step that may magnify it at will.
func unbounded(drift float64) float64 {
	if drift == 0 {
		return 0
	}
	return math.Inf(1)
}

package match

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A certificate does not say which of its values is which of the model's, since the loader may come to number those
// otherwise. They are found by running both graphs at a few points. Nothing in this file has to be right for a check to
// be sound: it only proposes pairs, which the other files then prove to be equal.
//
// A dead ReLU or a saturated sigmoid would hide what it reads. So the samples are those of stand-ins which hide
// nothing, and the points lie far outside the box. Only constants get their true values.

const points = 3

type fingerprint [points]float64

type samples struct {
	at     [points][]float64 // by value
	shift  graph.Value       // from the latest stated value that was found to its counterpart
	sorted []graph.Value     // the model's values, by their first sample
	kinks  []kink            // the model's ReLUs, by their direction
}

// kink is a ReLU with the samples of its argument, scaled to the length 1.
type kink struct {
	result    graph.Value
	direction fingerprint
}

// mostCompared limits the time that is spent among values that are all alike.
const mostCompared = 1 << 12

func newSamples(values int, box claim.Box) (s samples) {
	random := rand.New(rand.NewPCG(1, 2))
	for p := range s.at {
		s.at[p] = make([]float64, values)
		for i, lo := range box.Lower {
			if s.at[p][i] = lo; !isFixed(lo, box.Upper[i]) {
				s.at[p][i] = random.NormFloat64() * min(1+max(-lo, box.Upper[i]), 1e6)
			}
		}
	}
	return s
}

func (j *joint) sample(k int) {
	for _, at := range j.at {
		graph.EvalLayer(at[j.Start(k):j.Start(k+1)], j.Layers[k], at)
	}
	l, isApply := j.Layers[k].(*graph.Apply)
	for v := j.Start(k); v < j.Start(k+1); v++ {
		f := j.of(v)
		if isApply && !j.constant[v] && l.F != square {
			z := l.In[v-j.Start(k)]
			if f = j.of(z); l.F != relu || !j.nonnegative[z] {
				f = standIn(l.F, f)
			}
		}
		for p, x := range f {
			if j.at[p][v] = x; x-x != 0 {
				j.at[p][v] = 0
			}
		}
	}
}

// standIn obeys the identities that definitions.go knows of the true function, and no others. So that of a ReLU
// takes its |z| from several points together, and is linear nowhere.
func standIn(f relax.Func, z fingerprint) (y fingerprint) {
	if f == cappedExp {
		f.Kind = relax.Exp
	}
	for p, x := range z {
		switch next := z[(p+1)%points]; f.Kind {
		case relax.ReLU:
			y[p] = x/2 + 0.6*math.Sqrt(x*x+next*next/3)
		case relax.Piecewise:
			y[p] = f.Shape.Y[0] + f.Shape.Left*(x-f.Shape.X[0])
		default:
			y[p] = math.Asinh(x+f.Param) + float64(f.Kind)/64
		}
	}
	if f.Kind == relax.Piecewise {
		for i, turn := range turns(f.Shape) {
			for p, hinge := range standIn(relu, z.less(f.Shape.X[i])) {
				y[p] += turn.mid * hinge
			}
		}
	}
	return y
}

func (f fingerprint) less(x float64) fingerprint { return fingerprint{f[0] - x, f[1] - x, f[2] - x} }

func (s *samples) of(v graph.Value) (f fingerprint) {
	for p, at := range s.at {
		f[p] = at[v]
	}
	return f
}

func (f fingerprint) size() float64 { return max(math.Abs(f[0]), math.Abs(f[1]), math.Abs(f[2])) }

// distance is relative, but for values that have all but cancelled.
func (f fingerprint) distance(g fingerprint) float64 {
	return fingerprint{f[0] - g[0], f[1] - g[1], f[2] - g[2]}.size() / (f.size() + 1e-5)
}

func (f fingerprint) vanishes() bool { return f.size() < 1e-12 }

func (f fingerprint) direction() fingerprint {
	length := math.Copysign(math.Hypot(f[0], math.Hypot(f[1], f[2])), f[0])
	return fingerprint{f[0] / length, f[1] / length, f[2] / length}
}

// near reports whether two values may be equal, given the relative error of the weights of one.
func (s *samples) near(a, b graph.Value, weightErr float64) bool {
	return s.of(a).distance(s.of(b)) <= 1e-4+100*weightErr
}

// resembled proposes a suitable value of the model for a stated one. Mostly that follows the one proposed before, which
// is also what it returns if it finds none.
func (j *joint) resembled(stated, own graph.Value, weightErr float64, suits func(graph.Value) bool) (graph.Value, bool) {
	guess := stated + j.shift
	if guess >= 0 && guess < j.model && j.near(own, guess, weightErr) && suits(guess) {
		return guess, true
	}
	v, found := j.nearest(own, guess, suits)
	if !found {
		return guess, false
	}
	j.shift = v - stated
	return v, true
}

// nearest finds the suitable value of the model that is most like another, and of several the one closest to a guess.
func (j *joint) nearest(to, guess graph.Value, suits func(graph.Value) bool) (best graph.Value, found bool) {
	const tolerance, rounding = 1e-5, 1e-12
	first := j.at[0]
	if j.sorted == nil {
		j.sorted = graph.Span(0, int(j.model))
		slices.SortFunc(j.sorted, func(a, b graph.Value) int { return cmp.Or(cmp.Compare(first[a], first[b]), int(a-b)) })
	}
	f, least := j.of(to), tolerance
	reach := tolerance * (f.size() + 1e-5)
	from, _ := slices.BinarySearchFunc(j.sorted, f[0]-reach, func(v graph.Value, x float64) int { return cmp.Compare(first[v], x) })
	for _, v := range j.sorted[from:min(from+mostCompared, len(j.sorted))] {
		if first[v] > f[0]+reach {
			break
		}
		d := max(f.distance(j.of(v)), rounding)
		if closer := max(v-guess, guess-v) < max(best-guess, guess-best); (d < least || d == least && closer) && suits(v) {
			best, least, found = v, d, true
		}
	}
	return best, found
}

// leader proposes the first of the model's ReLUs, below some value, whose argument is a multiple of another.
func (j *joint) leader(argument fingerprint, below graph.Value) (leader graph.Value, found bool) {
	const tolerance, rounding = 1e-5, 1e-12
	if j.kinks == nil {
		j.listKinks()
	}
	d := argument.direction()
	from, _ := slices.BinarySearchFunc(j.kinks, d[0]-tolerance, func(k kink, x float64) int { return cmp.Compare(k.direction[0], x) })
	alike, least := j.kinks[from:min(from+mostCompared, len(j.kinks))], tolerance
	for i, k := range alike {
		if k.direction[0] > d[0]+tolerance {
			alike = alike[:i]
			break
		}
		if k.result < below {
			least = min(least, 100*d.distance(k.direction)+rounding)
		}
	}
	for _, k := range alike {
		if k.result < below && d.distance(k.direction) <= least {
			leader, below, found = k.result, k.result, true
		}
	}
	return leader, found
}

func (j *joint) listKinks() {
	j.kinks = []kink{}
	for k := 0; j.Start(k) < j.model; k++ {
		l, ok := j.Layers[k].(*graph.Apply)
		for i := 0; ok && l.F == relu && i < len(l.In); i++ {
			if z := l.In[i]; !j.constant[z] && !j.nonnegative[z] && !j.of(z).vanishes() {
				j.kinks = append(j.kinks, kink{j.Start(k) + graph.Value(i), j.of(z).direction()})
			}
		}
	}
	slices.SortFunc(j.kinks, func(a, b kink) int { return cmp.Compare(a.direction[0], b.direction[0]) })
	kept := j.kinks[:0] // only the first of exact multiples can lead
	for _, k := range j.kinks {
		if last := len(kept) - 1; last >= 0 && k.direction.distance(kept[last].direction) < 1e-13 {
			kept[last].result = min(kept[last].result, k.result)
		} else {
			kept = append(kept, k)
		}
	}
	j.kinks = kept
}

// factor proposes the k for which a form with some samples is nearly k times a value.
func (j *joint) factor(z form, samples fingerprint, y graph.Value) float64 {
	f := j.of(y)
	k := (samples[0]*f[0] + samples[1]*f[1] + samples[2]*f[2]) / (f[0]*f[0] + f[1]*f[1] + f[2]*f[2])
	if short := float64(float32(k)); math.Abs(short-k) <= 1e-12*math.Abs(k) {
		return short
	}
	// Samples may cancel, so the largest weight says more.
	if terms := j.expanded(formOf(y, one)).terms; len(terms) > 0 {
		largest := slices.MaxFunc(terms, func(a, b term) int { return cmp.Compare(a.coef.size(), b.coef.size()) })
		for _, t := range j.expanded(z).terms {
			if ratio := t.coef.mid / largest.coef.mid; t.value == largest.value && math.Abs(ratio-k) <= 1e-4*math.Abs(k) {
				return ratio
			}
		}
	}
	return k
}

// Package probe finds points in a region of inputs, and compares a network at such points with
// outputs that were computed elsewhere. The Python package uses it to test that an ONNX export
// computes what its torch module does, and to tell when a proof is about no input at all.
package probe

import (
	"math"
	"math/rand/v2"

	"deepmip/engine/network"
)

// Count is how many points of a network with this many inputs are worth comparing. Small networks
// get more, since each point costs them less.
func Count(inputs int) int { return min(max(1<<15/max(inputs, 1), 16), 256) }

// Sampler draws points from boxes. It draws the same ones in every run.
type Sampler struct {
	whole  []bool // for each input, whether it takes only integers
	random *rand.Rand
}

// NewSampler returns a sampler for the joined input tensors.
func NewSampler(inputs []network.Tensor) *Sampler {
	s := &Sampler{random: rand.New(rand.NewPCG(1, 1))}
	for _, t := range inputs {
		for range t.Len() {
			s.whole = append(s.whole, t.Type == "integer")
		}
	}
	return s
}

// Point returns point k of a box, whose bounds may be infinite. Point 0 is the centre, and the next
// few are those at which functions tend to have special cases: corners, and the nearest to zero.
func (s *Sampler) Point(lower, upper []float64, k int) []float64 {
	point := make([]float64, len(lower))
	share := s.random.Float64()
	reach := math.Pow(1000, s.random.Float64())
	for i := range point {
		lo, hi := finite(lower[i], upper[i], reach)
		if s.whole[i] {
			lo, hi = math.Ceil(lo), math.Floor(hi)
		}
		point[i] = min(max(s.coordinate(lo, hi, k, share), lo), hi)
	}
	return s.rounded(point)
}

func (s *Sampler) coordinate(lo, hi float64, k int, share float64) float64 {
	at := func(share float64) float64 { return lo*(1-share) + hi*share }
	switch {
	case k == 0:
		return at(0.5)
	case k == 3:
		return lo
	case k == 4:
		return hi
	case k == 5:
		return 0
	case k%5 == 2: // a corner
		return at(float64(s.random.IntN(2)))
	case k%5 == 3: // on the diagonal, as a sum of many independent coordinates hardly varies
		return at(share)
	case k%5 == 4: // where ties and halves are likely
		return math.Round(2*at(s.random.Float64())) / 2
	}
	return at(s.random.Float64())
}

// finite ends an unbounded range at some distance from its other end, or from zero.
func finite(lo, hi, reach float64) (float64, float64) {
	if math.IsInf(lo, -1) {
		lo = min(hi, 0) - reach
	}
	if math.IsInf(hi, 1) {
		hi = max(lo, 0) + reach
	}
	return lo, hi
}

func (s *Sampler) rounded(point []float64) []float64 {
	for i, whole := range s.whole {
		if whole {
			point[i] = math.Round(point[i])
		}
	}
	return point
}

// pull moves a point towards an anchor until it is inside a region. A region that is too thin for
// that, such as a plane, leaves the point as it is.
func (s *Sampler) pull(point, anchor []float64, inside func([]float64) bool) []float64 {
	const halvings = 16
	moved := make([]float64, len(point))
	for step := range halvings {
		for i := range moved {
			moved[i] = anchor[i] + math.Ldexp(point[i]-anchor[i], -step)
		}
		if inside(s.rounded(moved)) {
			return moved
		}
	}
	return point
}

package support

import (
	"math"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/model/spec"
)

// drawn is a set on every input, and a plane and a box for each lane.
type drawn struct {
	sets spec.Sets
	Planes[float64]
}

func draw(r *rand.Rand) drawn {
	n := 1 + r.IntN(6)
	d := drawn{Planes: Planes[float64]{Slopes: make([]float64, n*lanes), Lo: make([]float64, n*lanes), Hi: make([]float64, n*lanes)}}
	size := math.Pow(10, float64(r.IntN(7)-3))
	ball := spec.Ball{Norm: 1 + r.IntN(2), Radius: size * r.Float64() * 2}
	for i := range n {
		d.Rows = append(d.Rows, int32(i))
		ball.Inputs = append(ball.Inputs, i)
		ball.Centre = append(ball.Centre, size*r.NormFloat64())
		ball.Scale = append(ball.Scale, [...]float64{1, 1, 0.3, 2.5}[r.IntN(4)])
		for at := i * lanes; at < (i+1)*lanes; at++ {
			d.Slopes[at] = r.NormFloat64() * float64(r.IntN(4))
			d.Lo[at] = ball.Centre[i] + size*[...]float64{0, -9, -r.Float64(), 0.3 * r.Float64()}[r.IntN(4)]
			d.Hi[at] = d.Lo[at] + size*[...]float64{0, 20, r.Float64(), 2 * r.Float64()}[r.IntN(4)]
		}
	}
	if r.IntN(3) > 0 {
		d.sets.Balls = []spec.Ball{ball}
		return d
	}
	choice := spec.Choice{Inputs: ball.Inputs}
	for range 1 + r.IntN(6) {
		var option spec.Box
		for _, centre := range ball.Centre {
			lo := centre + size*float64(r.IntN(3)-1)/4
			option.Lower, option.Upper = append(option.Lower, lo), append(option.Upper, lo+size*float64(r.IntN(2)))
		}
		choice.Options = append(choice.Options, option)
	}
	d.sets.Choices = []spec.Choice{choice}
	return d
}

func (d drawn) column(matrix []float64, lane int) (x []float64) {
	for _, row := range d.Rows {
		x = append(x, matrix[int(row)*lanes+lane])
	}
	return x
}

// member moves a point of a box into the set, or returns nil.
func (d drawn) member(x []float64, box spec.Box) []float64 {
	box, ok := d.sets.Nearest(box, x)
	for i := range x {
		x[i] = clamp(x[i], box.Lower[i], box.Upper[i])
	}
	for _, b := range d.sets.Balls {
		b.Pull(x, box, b.Radius*(1-1e-12))
		ok = b.Distance(x) <= b.Radius
	}
	if !ok {
		return nil
	}
	return x
}

func dot(a, x []float64) (sum float64) {
	for i := range a {
		sum += a[i] * x[i]
	}
	return sum
}

// No point of the set is above the bound, and the maximiser comes close to it.
func TestTheDropIsValidAndTight(t *testing.T) {
	var empty, lowered int
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		d := draw(r)
		s := NewSolver[float64](Lay(d.sets, d.sets.Inputs()))
		drops, _ := s.Maximise(d.Planes, func(int) bool { return true })
		for lane, drop := range drops {
			a, box := d.column(d.Slopes, lane), spec.Box{Lower: d.column(d.Lo, lane), Upper: d.column(d.Hi, lane)}
			var peak, size float64
			for i := range a {
				peak += max(a[i]*box.Lower[i], a[i]*box.Upper[i])
				size += math.Abs(a[i]) * (math.Abs(box.Lower[i]) + math.Abs(box.Upper[i]))
			}
			best := math.Inf(-1)
			for trial := range 40 {
				x := d.column(s.point, lane)
				for i := range x {
					x[i] += float64(trial) / 40 * r.NormFloat64() * (box.Upper[i] - box.Lower[i])
				}
				if x = d.member(x, box); x != nil {
					best = max(best, dot(a, x))
				}
			}
			switch {
			case best > peak-drop+1e-15*size:
				t.Fatalf("seed %d, lane %d: a point has %v, above the bound %v", seed, lane, best, peak-drop)
			case math.IsInf(drop, 1):
				empty++
			case best < peak-drop-0.01*size:
				t.Fatalf("seed %d, lane %d: the bound %v is far above the maximum %v", seed, lane, peak-drop, best)
			case drop > 0:
				lowered++
			}
		}
	}
	if min(empty, lowered) < 500 {
		t.Errorf("only %d empty lanes and %d lowered ones", empty, lowered)
	}
}

func TestWithoutABoxTheBoundIsTheDualNorm(t *testing.T) {
	for norm, want := range map[int]float64{1: 2 * 4, 2: 2 * 5} {
		sets := spec.Sets{Balls: []spec.Ball{{Norm: norm, Inputs: []int{0, 1}, Centre: []float64{0, 0}, Scale: []float64{1, 1}, Radius: 2}}}
		p := Planes[float32]{Rows: []int32{0, 1}, Slopes: make([]float32, 2*lanes), Lo: make([]float32, 2*lanes), Hi: make([]float32, 2*lanes)}
		p.Slopes[0], p.Slopes[lanes] = 3, -4
		p.Lo[0], p.Hi[0], p.Lo[lanes], p.Hi[lanes] = -8, 8, -8, 8
		drops, _ := NewSolver[float32](Lay(sets, []int{0, 1})).Maximise(p, func(lane int) bool { return lane == 0 })
		if got := 7*8 - drops[0]; got < want || got > want+1e-9 {
			t.Errorf("norm %d: got %v, want %v", norm, got, want)
		}
	}
}

func TestGapsAndNarrowingKeepEveryOption(t *testing.T) {
	point := func(x ...float64) spec.Box { return spec.Box{Lower: x, Upper: x} }
	l := Lay(spec.Sets{Choices: []spec.Choice{{Inputs: []int{0, 1}, Options: []spec.Box{point(0, 5), point(1, 7), point(4, 6)}}}}, []int{0, 1})
	if from, to, found := l.Gap(0, 0, 4); from != 1 || to != 4 || !found {
		t.Errorf("got the gap from %v to %v, want 1 to 4", from, to)
	}
	if _, _, found := l.Gap(0, 0.5, 3); found {
		t.Error("found a gap with an option on one side only")
	}
	lo, hi := []float64{0.5, 0}, []float64{9, 9}
	if l.Narrow([]int32{0, 1}, lo, hi); lo[0] != 1 || hi[0] != 4 || lo[1] != 6 || hi[1] != 7 {
		t.Errorf("narrowed to %v and %v", lo, hi)
	}
}

package deepmip

import (
	"context"
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/combin"

	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/search/bab"
)

const unlimited = 1 << 30 // nodes

func roomy() *bab.Limits { return &bab.Limits{Memory: 1 << 30} }

func highsSolver(t testing.TB) Solver {
	library, err := highs.Open()
	if err != nil {
		t.Skip(err)
	}
	return HiGHS(library)
}

// randomShallow has one objective, which is 1 at a point that counts. So no solver stops below 0.
// Some of its neurons are held to less than their range over the box.
func randomShallow(seed uint64, maxInputs, maxNeurons int) *Shallow {
	r := rand.New(rand.NewPCG(seed, 0))
	inputs, neurons := 1+r.IntN(maxInputs), 1+r.IntN(maxNeurons)
	normals := func(n int) []float64 {
		v := make([]float64, n)
		for i := range v {
			v[i] = r.NormFloat64()
		}
		return v
	}
	p, y := &Shallow{}, normals(inputs)
	for _, at := range y {
		p.Lo, p.Hi = append(p.Lo, at-0.1-r.Float64()), append(p.Hi, at+0.1+r.Float64())
	}
	w, z := normals(neurons*inputs), normals(neurons)
	p.Map = graph.Dense(w, graph.Span(0, inputs), make([]float64, neurons))
	for j := range z {
		row := w[j*inputs:][:inputs]
		p.Map.Bias[j] = z[j] - floats.Dot(row, y)
		reach := 2 * floats.Norm(row, 1)
		if r.IntN(4) == 0 {
			reach *= 0.05 + r.Float64()/4
		}
		p.L, p.U = append(p.L, z[j]-reach), append(p.U, z[j]+reach)
	}
	o := Objective{ReLU: normals(neurons)}
	if r.IntN(2) == 0 {
		o.Z = normals(neurons)
	}
	if r.IntN(2) == 0 {
		o.Y = normals(inputs)
	}
	p.Objectives = []Objective{o}
	p.Objectives[0].Const = 1 - valueAt(p, y)
	return p
}

// valueAt is the objective of a random problem at y, or -Inf where y does not count.
func valueAt(p *Shallow, y []float64) float64 {
	const slack = 1e-11
	o := p.Objectives[0]
	value := o.Const
	for i, at := range y {
		if at < p.Lo[i]-slack || at > p.Hi[i]+slack {
			return math.Inf(-1)
		}
		if o.Y != nil {
			value += o.Y[i] * at
		}
	}
	for j, bias := range p.Map.Bias {
		z := bias + floats.Dot(p.Map.Blocks[0].W.Data()[j*len(y):][:len(y)], y)
		if z < p.L[j]-slack || z > p.U[j]+slack {
			return math.Inf(-1)
		}
		if value += o.ReLU[j] * max(z, 0); o.Z != nil {
			value += o.Z[j] * z
		}
	}
	return value
}

// enumerate finds the maximum of a random problem. The objective is linear between the planes of
// the box, the limits and the kinks, so it peaks at a point where enough of them meet.
func enumerate(p *Shallow) float64 {
	n := len(p.Lo)
	var normals, levels [][]float64
	for i := range n {
		axis := make([]float64, n)
		axis[i] = 1
		normals, levels = append(normals, axis), append(levels, []float64{p.Lo[i], p.Hi[i]})
	}
	for j, bias := range p.Map.Bias {
		normals = append(normals, p.Map.Blocks[0].W.Data()[j*n:][:n])
		levels = append(levels, []float64{p.L[j] - bias, -bias, p.U[j] - bias})
	}
	best := math.Inf(-1)
	for _, chosen := range combin.Combinations(len(normals), n) {
		a, counts := mat.NewDense(n, n, nil), make([]int, n)
		for i, plane := range chosen {
			a.SetRow(i, normals[plane])
			counts[i] = len(levels[plane])
		}
		if a.Inverse(a) != nil {
			continue
		}
		level, y := mat.NewVecDense(n, nil), mat.NewVecDense(n, nil)
		for _, picks := range combin.Cartesian(counts) {
			for i, pick := range picks {
				level.SetVec(i, levels[chosen[i]][pick])
			}
			y.MulVec(a, level)
			best = max(best, valueAt(p, y.RawVector().Data))
		}
	}
	return best
}

// below reports whether a bound falls short of an enumerated maximum by more than the latter's error.
func below(upper, maximum float64) bool { return !(upper >= maximum-1e-9) }

func TestBuiltinEqualsEnumeration(t *testing.T) {
	for seed := range uint64(200) {
		p := randomShallow(seed, 3, 8)
		want := enumerate(p)
		if got := Builtin[float64](roomy())(t.Context(), p, unlimited)[0]; below(got, want) || got > want+1e-7 {
			t.Errorf("seed %d: got %v in float64, want %v", seed, got, want)
		}
		if got := Builtin[float32](roomy())(t.Context(), p, unlimited)[0]; below(got, want) || got > want+1e-2 {
			t.Errorf("seed %d: got %v in float32, want %v", seed, got, want)
		}
	}
}

func TestStoppingEarlyStillBounds(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	solve, loose := Builtin[float32](roomy()), 0
	for seed := range uint64(200) {
		p := randomShallow(seed, 3, 8)
		maximum := enumerate(p)
		for _, nodes := range []int{0, 2, 6, 20} {
			got := solve(t.Context(), p, nodes)[0]
			if below(got, maximum) {
				t.Errorf("seed %d: got %v after %d nodes, below the maximum %v", seed, got, nodes, maximum)
			}
			if nodes > 0 && got > maximum+0.1 {
				loose++
			}
		}
		if got := solve(cancelled, p, unlimited)[0]; below(got, maximum) {
			t.Errorf("seed %d: got %v when cancelled, below the maximum %v", seed, got, maximum)
		}
	}
	if loose == 0 {
		t.Error("no search was cut short")
	}
}

func TestBuiltinAgreesWithHiGHS(t *testing.T) {
	reference, worst := highsSolver(t), 0.0
	for seed := range uint64(200) {
		p := randomShallow(seed, 8, 10)
		got, want := Builtin[float64](roomy())(t.Context(), p, unlimited)[0], reference(t.Context(), p, unlimited)[0]
		difference := math.Abs(got-want) / got
		if worst = max(worst, difference); !(difference < 1e-4) {
			t.Errorf("seed %d: got %v, and %v from HiGHS", seed, got, want)
		}
	}
	t.Logf("the largest relative difference is %.2g", worst)
}

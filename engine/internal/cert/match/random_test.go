package match

import (
	"flag"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

var pairs = flag.Int("pairs", 800, "how many random models to match with a stated graph")

// linear is a sum of stated values, in which the value -1 stands for the number 1.
type linear map[graph.Value]float64

const unit graph.Value = -1

func (l linear) plus(k float64, other linear) linear {
	sum := linear{}
	maps.Copy(sum, l)
	for v, w := range other {
		sum[v] += k * w
	}
	return sum
}

// twins builds a random model and a stated graph side by side. The second merges layers, has other functions
// that mean the same, and is often a little wrong.
type twins struct {
	*rand.Rand
	pair
	forms    []linear // each value of the model, in the stated values
	inexact  bool     // whether the model's rows have errors
	mistaken bool     // whether the stated rows may be wrong
}

func drawPair(r *rand.Rand) pair {
	n := pick(r, 1, 2, 2, 3, 3, 3, 3, longRun)
	d := &twins{Rand: r, pair: pair{model: &graph.Graph{Inputs: n}, stated: &graph.Graph{Inputs: n}}, inexact: r.IntN(2) == 0, mistaken: r.IntN(2) == 0}
	for v := range graph.Value(n) {
		lo := d.weight()
		hi := lo + pick(r, 0, 1e-16*math.Abs(lo), 1, 1, 3, 3, 3, 100)
		d.box.Lower, d.box.Upper = append(d.box.Lower, lo), append(d.box.Upper, hi)
		d.forms = append(d.forms, pick(r, linear{v: 1}, linear{v: 1}, map[bool]linear{true: {unit: lo}, false: {v: 1}}[hi < lo+0.5]))
	}
	values := graph.Span(0, n)
	for range d.IntN(4) {
		for range pick(r, 1, 1, 2) {
			values = d.affine(values, pick(r, 1, 2, 3))
		}
		values = append(pick(r, d.rectifiers, d.rectifiers, d.hinge, d.products, d.curves)(values), values[:d.IntN(2)]...)
	}
	d.model.Outputs = d.affine(values, 1)
	d.stated.Outputs = d.state(d.forms[d.model.Outputs[0]])
	return d.pair
}

func (d *twins) weight() float64 {
	if d.IntN(60) == 0 {
		return d.NormFloat64() * pick(d.Rand, 1e-30, 1e-8, 1e8)
	}
	return pick(d.Rand, float64(d.IntN(5)-2), float64(float32(d.NormFloat64())), d.NormFloat64())
}

// affine adds a layer to the model alone.
func (d *twins) affine(in []graph.Value, rows int) []graph.Value {
	weights, bias := make([]float64, rows*len(in)), make([]float64, rows)
	for row := range bias {
		bias[row] = d.weight()
		for i := range in {
			weights[row*len(in)+i] = d.weight()
		}
		if k := pick(d.Rand, 1, -1, 2, -0.3); row > 0 && d.IntN(3) == 0 { // a multiple of the first row, or nearly so
			bias[row] = k*bias[0] + pick(d.Rand, 0, 0, 1e-7)
			for i := range in {
				weights[row*len(in)+i] = k * weights[i]
			}
		}
	}
	a := graph.Dense(weights, in, bias)
	if d.inexact && d.IntN(2) == 0 {
		a.WeightErr, a.BiasErr = pick(d.Rand, 0, 1e-7, 1e-7), slices.Repeat([]float64{pick(d.Rand, 0, 1e-7)}, rows)
	}
	return d.modelled(a)
}

func (d *twins) modelled(a *graph.Affine) []graph.Value {
	for row, terms := range a.Terms() {
		sum := linear{unit: a.Bias[row]}
		for _, e := range terms {
			sum = sum.plus(e.W, d.forms[e.Col])
		}
		d.forms = append(d.forms, sum)
	}
	return d.model.Add(a)
}

// state adds a stated layer with a row for each of some sums.
func (d *twins) state(sums ...linear) []graph.Value {
	a := &graph.Affine{WeightErr: pick(d.Rand, 0, 0, 1e-7, 1e-6, 1e-3)}
	for row, sum := range sums {
		sum = sum.plus(0, nil)
		if d.mistaken && d.IntN(3) == 0 {
			sum[graph.Value(d.IntN(d.stated.Len()+1)-1)] += pick(d.Rand, 1e-300, 1e-12, -1e-7, 1e-6, -1e-5, 1e-2)
		}
		a.Bias, a.BiasErr = append(a.Bias, sum[unit]), append(a.BiasErr, pick(d.Rand, 0, 0, 1e-6, 1e-3))
		delete(sum, unit)
		var weights []float64
		cols := slices.Sorted(maps.Keys(sum))
		for _, v := range cols {
			weights = append(weights, sum[v])
		}
		a.Blocks = append(a.Blocks, graph.Block{Rows: []int32{int32(row)}, Cols: cols, W: graph.NewWeights(1, len(cols), weights)})
		if v, w := graph.Value(d.IntN(d.stated.Len())), pick(d.Rand, 1e-320, 1, 1e9, 1e300, 1e308); d.mistaken && d.IntN(6) == 0 {
			a.Entries = append(a.Entries, graph.Entry{Row: int32(row), Col: v, W: w}, graph.Entry{Row: int32(row), Col: v, W: -w})
		}
	}
	if d.mistaken && d.IntN(20) == 0 {
		a.WeightErr, a.BiasErr[0] = pick(d.Rand, 0, 2, 1e308), pick(d.Rand, 0, 1e308, math.Inf(1))
	}
	return d.stated.Add(a)
}

func (d *twins) applied(f relax.Func, argument linear) linear {
	return linear{d.stated.Add(&graph.Apply{F: f, In: d.state(argument)})[0]: 1}
}

// rectifiers states each ReLU by one of a multiple of its argument. It may also take the first for a later one.
func (d *twins) rectifiers(in []graph.Value) []graph.Value {
	results, first := d.model.Add(&graph.Apply{F: relu, In: in}), d.forms[in[0]]
	for i, v := range in {
		z, k := d.forms[v], pick(d.Rand, 1, 1, 1, -1, 0.5, 3)
		if ratio := z[unit] / first[unit]; i > 0 && ratio-ratio == 0 && isSmall(z.plus(-ratio, first)) {
			d.forms = append(d.forms, linear{}.plus(math.Abs(ratio), d.forms[results[0]]).plus(min(ratio, 0), first))
			continue
		}
		d.forms = append(d.forms, linear{}.plus(1/math.Abs(k), d.applied(relu, linear{}.plus(k, z))).plus(-min(k, 0)/math.Abs(k), z))
	}
	return results
}

func isSmall(l linear) bool {
	return !slices.ContainsFunc(slices.Collect(maps.Values(l)), func(w float64) bool { return math.Abs(w) > 1e-5 })
}

// hinge adds a·relu(z) + b·relu(z - x), and states it as a polyline.
func (d *twins) hinge(in []graph.Value) []graph.Value {
	a, b, x := d.weight(), d.weight(), pick(d.Rand, 1, 0.3)
	kinks := d.model.Add(&graph.Apply{F: relu, In: d.modelled(graph.Dense([]float64{1, 1}, in[:1], []float64{0, -x}))})
	shape := &relax.Polyline{X: []float64{0, x}, Y: []float64{0, a * x}, Right: a + b}
	if d.mistaken {
		shape.Left, shape.Y[0] = pick(d.Rand, 0, 1e-7), pick(d.Rand, 0, 1e-7)
	}
	d.forms = append(d.forms, nil, nil, d.applied(relax.Func{Kind: relax.Piecewise, Shape: shape}, d.forms[in[0]]))
	return d.model.Add(graph.Dense([]float64{a, b}, kinks, []float64{0}))
}

// products states a product as one, or as a difference of squares.
func (d *twins) products(in []graph.Value) []graph.Value {
	u, v := pick(d.Rand, in...), pick(d.Rand, in...)
	if a, b := d.forms[u], d.forms[v]; d.IntN(2) == 0 {
		d.forms = append(d.forms, linear{}.plus(0.25, d.applied(square, a.plus(1, b))).plus(-0.25, d.applied(square, a.plus(-1, b))))
	} else {
		factors := d.state(b, a)
		d.forms = append(d.forms, linear{d.stated.Add(&graph.Product{A: factors[:1], B: factors[1:]})[0]: 1})
	}
	return d.model.Add(&graph.Product{A: []graph.Value{u}, B: []graph.Value{v}})
}

func (d *twins) curves(in []graph.Value) []graph.Value {
	sigmoid := relax.Func{Kind: relax.Sigmoid}
	for _, v := range in {
		d.forms = append(d.forms, d.applied(sigmoid, d.forms[v]))
	}
	return d.model.Add(&graph.Apply{F: sigmoid, In: in})
}

// Whatever is stated, a graph that is accepted must be able to follow every valuation of the model.
func TestAMatchedGraphEnclosesTheModel(t *testing.T) {
	accepted := 0
	for seed := range *pairs {
		r := rand.New(rand.NewPCG(uint64(seed), 5))
		m, err := drawPair(r).cover(t, r, 4)
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		if m != nil {
			accepted++
		}
	}
	if t.Logf("%d of %d are accepted", accepted, *pairs); accepted < *pairs/3 {
		t.Error("that is too few")
	}
}

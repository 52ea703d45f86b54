package simplify

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The change of a quadratic function over one time step, V(x + h·f) - V(x), is a small difference
// of large products, and relaxing each of them loses far more than it is. Multiplied out, the large
// terms cancel before anything is relaxed.

const (
	mostSymbols    = 64
	mostExpansions = 1 << 18 // terms, for all the outputs
	// An output is rewritten if this share of its squares falls to that share of their terms.
	cancellingShare, leftShare = 1.0 / 3, 1.0 / 4
)

// Quadratics returns a graph that encloses the outputs of g. Those that are sums of products that
// mostly cancel become sums of squares, which are chosen to suit inputs between lo and hi.
func Quadratics(g *graph.Graph, lo, hi []float64) *graph.Graph {
	if !slices.ContainsFunc(g.Layers, multiplies) {
		return g
	}
	e := &expander{simplifier: simplifier{Graph: g.Rewritten()}, rows: map[int][][]graph.Run{}, forms: map[graph.Value]linearForm{}}
	e.Outputs = slices.Clone(g.Outputs)
	var spreads []float64
	for i, v := range g.Outputs {
		q := e.quadratic(v)
		if !q.cancels() {
			continue
		}
		if spreads == nil {
			spreads = spreadsOf(g, lo, hi)
		}
		symbols := q.symbols()
		if squares := squaresOf(q, symbols, spreads); squares != nil {
			e.Outputs[i] = e.write(q, symbols, squares)
		}
	}
	if e.outOfRange || len(e.Layers) == len(g.Layers) {
		return g
	}
	return e.Graph
}

var square = relax.Func{Kind: relax.Pow, Param: 2}

func multiplies(layer graph.Layer) bool {
	switch l := layer.(type) {
	case *graph.Apply:
		return l.F == square
	case *graph.Product:
		return !l.Selects
	}
	return false
}

// coefficient is within err of its value. Its mass is the summed magnitudes of the terms that made it.
type coefficient struct{ value, err, mass float64 }

func known(value, err float64) coefficient { return coefficient{value, err, math.Abs(value)} }

func (a coefficient) plus(b coefficient) coefficient {
	return coefficient{a.value + b.value, (a.err + b.err + graph.SumErr(a.value, b.value)) * (1 + 4*unit), a.mass + b.mass}
}

func (s *simplifier) times(a, b coefficient) coefficient {
	p := s.mul(a.value, b.value)
	err := unit*math.Abs(p) + s.mul(a.err, math.Abs(b.value)+b.err) + s.mul(math.Abs(a.value), b.err)
	return coefficient{p, err * (1 + 4*unit), a.mass * b.mass}
}

// one stands among the values for the constant 1.
const one graph.Value = -1

// linearForm is a sum over symbols: one, and the values that no affine layer computes.
type linearForm []symbolTerm

type symbolTerm struct {
	symbol graph.Value
	coefficient
}

// quadraticForm has a coefficient for each pair of symbols, the lesser first.
type quadraticForm map[[2]graph.Value]coefficient

type expander struct {
	simplifier
	rows  map[int][][]graph.Run
	forms map[graph.Value]linearForm
	steps int
}

// linear writes a value in symbols. It returns nil if that takes too many.
func (e *expander) linear(v graph.Value) linearForm {
	k := e.LayerOf(v)
	if k < 0 {
		return linearForm{{v, known(1, 0)}}
	}
	a, ok := e.Layers[k].(*graph.Affine)
	if !ok {
		return linearForm{{v, known(1, 0)}}
	}
	form, seen := e.forms[v]
	if !seen {
		if e.rows[k] == nil {
			e.rows[k] = a.Runs()
		}
		form = e.sum(a, e.rows[k], int(v-e.Start(k)))
		e.forms[v] = form
	}
	return form
}

func (e *expander) sum(a *graph.Affine, rows [][]graph.Run, row int) (form linearForm) {
	sum := map[graph.Value]coefficient{one: known(a.Bias[row], a.BiasErrOf(row))}
	for _, r := range rows[row] {
		for i, w := range r.Weights {
			if w == 0 {
				continue
			}
			inner := e.linear(r.Cols[i])
			weight := known(w, e.mul(a.WeightErr, math.Abs(w))*(1+2*unit))
			for _, t := range inner {
				sum[t.symbol] = sum[t.symbol].plus(e.times(weight, t.coefficient))
			}
			e.steps += len(inner)
			if inner == nil || len(sum) > mostSymbols || e.steps > mostExpansions {
				return nil
			}
		}
	}
	for _, symbol := range slices.Sorted(maps.Keys(sum)) {
		form = append(form, symbolTerm{symbol, sum[symbol]})
	}
	return form
}

// factors returns two forms whose product is a symbol.
func (e *expander) factors(v graph.Value) (a, b linearForm) {
	if k := e.LayerOf(v); k >= 0 && multiplies(e.Layers[k]) {
		switch l := e.Layers[k].(type) {
		case *graph.Apply:
			a = e.linear(l.In[v-e.Start(k)])
			return a, a
		case *graph.Product:
			return e.linear(l.A[v-e.Start(k)]), e.linear(l.B[v-e.Start(k)])
		}
	}
	return linearForm{{one, known(1, 0)}}, linearForm{{v, known(1, 0)}}
}

// quadratic multiplies out the products that a value is a sum of. It returns nil if they are too large.
func (e *expander) quadratic(v graph.Value) quadraticForm {
	q := quadraticForm{}
	for _, t := range e.linear(v) {
		left, right := e.factors(t.symbol)
		e.steps += len(left) * len(right)
		if left == nil || right == nil || e.steps > mostExpansions {
			return nil
		}
		for _, a := range left {
			scaled := e.times(t.coefficient, a.coefficient)
			for _, b := range right {
				pair := [2]graph.Value{min(a.symbol, b.symbol), max(a.symbol, b.symbol)}
				q[pair] = q[pair].plus(e.times(scaled, b.coefficient))
			}
		}
	}
	return q
}

// symbols lists those that stand in a product, without one.
func (q quadraticForm) symbols() []graph.Value {
	var all []graph.Value
	for pair := range q {
		if pair[0] != one {
			all = append(all, pair[0], pair[1])
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

func (q quadraticForm) cancels() bool {
	symbols, cancelled := q.symbols(), 0
	for _, s := range symbols {
		if c := q[[2]graph.Value{s, s}]; math.Abs(c.value) < leftShare*c.mass {
			cancelled++
		}
	}
	return cancelled > 0 && len(symbols) <= mostSymbols && float64(cancelled) >= cancellingShare*float64(len(symbols))
}

// linearSymbols lists those that stand alone, with one.
func (q quadraticForm) linearSymbols() (symbols []graph.Value) {
	for pair := range q {
		if pair[0] == one {
			symbols = append(symbols, pair[1])
		}
	}
	slices.Sort(symbols)
	return symbols
}

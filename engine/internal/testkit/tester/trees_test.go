package tester

import (
	"math"
	"slices"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// trees reads its inputs only through steps, and adds up conjunctions of those as an ensemble of trees does. The jumps
// lie on a grid, so that they often coincide with each other and with the ends of the box. The planted point is the best
// of those on the grid and between its lines.
func (in *instance) trees() {
	in.family, in.wild = planted, false
	n := 1 + in.below(3)
	b := in.newBuilder(n)
	x := graph.Span(0, n)
	if in.oneIn(4) { // it is stable in some boxes
		x = b.apply(relax.ReLU, x)
	}
	var conditions []graph.Value
	for range 2 + in.below(4) {
		arguments := &graph.Affine{}
		for row := range int32(1 + in.below(3)) {
			arguments.Entries = append(arguments.Entries, graph.Entry{Row: row, Col: oneOf(in.tape, x...), W: in.sign() * oneOf(in.tape, 1.0, 1, 1, 3)})
			arguments.Bias = append(arguments.Bias, float64(in.below(5)-2)/2)
			arguments.BiasErr = append(arguments.BiasErr, in.relativeErr())
		}
		kind := oneOf(in.tape, relax.Step, relax.Step, relax.Step, relax.Sign, relax.Round, relax.Floor, relax.Trunc)
		conditions = append(conditions, b.apply(kind, b.Add(arguments))...)
	}
	paths := &graph.Affine{}
	for row := range int32(2 + in.below(10)) {
		paths.Bias = append(paths.Bias, 1)
		for range 1 + in.below(3) {
			sign := in.sign()
			paths.Entries = append(paths.Entries, graph.Entry{Row: row, Col: oneOf(in.tape, conditions...), W: sign})
			paths.Bias[row] -= max(sign, 0)
		}
	}
	b.pool = b.apply(relax.ReLU, b.Add(paths))
	b.Outputs = b.dense(b.pool, 1+in.below(3))
	for in.oneIn(3) {
		b.Outputs = b.affine(b.nonlinear(b.Outputs))
	}
	in.list(b.Graph)
	if in.oneIn(3) {
		in.vars = append(in.vars, engine.Input(in.below(n)))
	}
	in.read()

	var lower, upper []float64
	points := [][]float64{nil}
	for range n {
		lo := float64(in.below(3)-2) / 2
		hi := lo + float64(in.below(8-2*n+1))/2
		lower, upper = append(lower, lo), append(upper, hi)
		var longer [][]float64
		for x := lo; x <= hi; x += 0.25 {
			for _, point := range points {
				longer = append(longer, append(slices.Clone(point), x))
			}
		}
		points = longer
	}
	l := in.expression()
	c := in.pinned(l, in.lowest(l, points))
	if in.oneIn(6) { // what was met stays met
		lower[0], upper[n-1] = math.Inf(-1), math.Inf(1)
	}
	in.addRegion(lower, upper, c)
}

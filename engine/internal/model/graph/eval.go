package graph

// Eval computes every value of the graph at the input x in the arithmetic of T, in the plainest
// way. It shares no code with the bounding engine, whose counterexamples it checks.
func Eval[T float32 | float64](g *Graph, x []float64) []T {
	values := make([]T, g.Len())
	for i, v := range x {
		values[i] = T(v)
	}
	for i, layer := range g.Layers {
		EvalLayer(values[g.Start(i):g.Start(i+1)], layer, values)
	}
	return values
}

// EvalLayer computes the results of one layer. For an Affine, out must be 0.
func EvalLayer[T float32 | float64](out []T, layer Layer, values []T) {
	switch l := layer.(type) {
	case *Affine:
		addTerms(out, l, values, Plain)
		for j, bias := range l.Bias {
			out[j] += T(bias)
		}
	case *Apply:
		for j, v := range l.In {
			out[j] = T(l.F.Eval(float64(values[v])))
		}
	case *Product:
		for j := range out {
			out[j] = values[l.A[j]] * values[l.B[j]]
			if l.Selects && values[l.A[j]] == 0 {
				out[j] = 0
			}
		}
	}
}

// Pick returns the chosen values as float64.
func Pick[T float32 | float64](values []T, chosen []Value) []float64 {
	picked := make([]float64, len(chosen))
	for i, v := range chosen {
		picked[i] = float64(values[v])
	}
	return picked
}

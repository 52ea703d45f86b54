package relax

// Eval computes f(x).
func (f Func) Eval(x float64) float64 {
	if f.Kind != ReLU {
		panic("relax: unknown function")
	}
	return max(x, 0)
}

package noise

import (
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// One coarse rounding reaches all the terms of a sum. Their errors then add up, where independent ones would
// grow only as the root of their number. Where the terms are copies of one value, the graph shows that.
// Where they are sums of their own, only the measured gain does.
func TestOneRoundingThatReachesEveryTermAddsUp(t *testing.T) {
	const terms = 4096
	for _, form := range []string{"copies", "copies of a ReLU", "sums", "one value"} {
		n, point := newNet(2, 0), []float64{0.01, 0}
		coarse := n.shifted(graph.Span(0, 1), 1, 4096)
		if form == "copies of a ReLU" {
			coarse = n.apply(relax.ReLU, coarse)
		}
		spread := graph.Dense(slices.Repeat([]float64{1}, terms), coarse, slices.Repeat([]float64{-4096}, terms))
		if form == "sums" {
			spread = graph.Dense(slices.Repeat([]float64{1, 0x1p-20}, terms), append(coarse, 1), spread.Bias)
		}
		var summands []graph.Value
		if form == "one value" {
			summands = slices.Repeat(n.shifted(coarse, 1, -4096), terms)
		} else {
			summands = n.add(spread)
		}
		sum := n.add(graph.Dense(slices.Repeat([]float64{1}, terms), summands, []float64{0}))
		a, box := n.analyse(t, sum, point), around(point, 0x1p-8)
		if allowance, worst := over(t, a, box).Outputs()[0], n.worstRounding(box)[0]; !(worst <= allowance) {
			t.Errorf("%s: float32 is off by %g, but a pass allows %g", form, worst, allowance)
		}
		if allowance, worst := a.NewBatch().Allowances([]spec.Box{box}, nil)[0][0], n.worstRounding(box)[0]; !(worst <= allowance) {
			t.Errorf("%s: float32 is off by %g, but a batch allows %g", form, worst, allowance)
		}
	}
}

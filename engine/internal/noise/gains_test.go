package noise

import (
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
)

// One coarse rounding reaches all the terms of a sum. Their errors then add up, where independent ones would
// grow only as the root of their number.
func TestOneRoundingThatReachesEveryTermAddsUp(t *testing.T) {
	const terms = 4096
	n, point := newNet(1, 0), []float64{0.01}
	coarse := n.shifted(graph.Span(0, 1), 1, 4096)
	copies := n.shifted(slices.Repeat(coarse, terms), 1, -4096)
	sum := n.add(graph.Dense(slices.Repeat([]float64{1}, terms), copies, []float64{0}))
	a, box := n.analyse(t, sum, point), around(point, 0x1p-8)
	if allowance, worst := over(t, a, box).Outputs()[0], n.worstRounding(box)[0]; !(worst <= allowance) {
		t.Errorf("float32 is off by %g, but a pass allows %g", worst, allowance)
	}
}

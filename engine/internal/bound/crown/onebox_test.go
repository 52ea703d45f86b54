package crown

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/work"
)

func TestASweepOfOneBoxAgreesWithTheLanes(t *testing.T) {
	g := seeded.New(1, 3, 12).Conv(8, 1).ReLU().Pool().Residual().ReLU().Dense(20).ReLU().Dense(2).Done()
	p, _, err := plan.Compile[float32](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	box := seeded.Box(1, len(p.Inputs), len(p.Inputs), 0.001)
	want := NewBounds(p, box.Lower, box.Upper, p.Full[0].Rows)
	got, space := want.Clone(), NewWorkspace(p)
	for range 2 { // the second starts without the dead rows
		newBatch(p).Sweep(t.Context(), want, func(int) {})
		space.Sweep(work.Start(t.Context(), 2), got, func(int) {})
	}
	if space.oneBoxes.Take(func(int) *oneBox[float32] { return nil }) == nil {
		t.Fatal("the space swept in lanes")
	}
	near := func(a, b, scale float32) bool { return math.Abs(float64(a-b)) <= 1e-3*float64(scale) }
	for k, s := range want.View {
		if !slices.Equal(got.View[k].Rows, s.Rows) || !slices.Equal(got.View[k].Unstable, s.Unstable) {
			t.Fatalf("layer %d has other rows or unstable ones", k)
		}
		for _, row := range s.Rows {
			width := want.Hi[row] - want.Lo[row] + 0.01
			if !near(got.Lo[row], want.Lo[row], width) || !near(got.Hi[row], want.Hi[row], width) || !near(got.Slack[row], want.Slack[row], want.Slack[row]) {
				t.Fatalf("row %d has [%v, %v] and the slack %v, want [%v, %v] and %v",
					row, got.Lo[row], got.Hi[row], got.Slack[row], want.Lo[row], want.Hi[row], want.Slack[row])
			}
		}
	}
}

package instance

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	first := scalarDeclarations + "(assert (and (>= X_0 0.7) (<= X_0 1) (>= X_1 0) (<= X_1 1)))\n(assert (or (and (>= X_1 0.5) (>= Y_0 1.5)) (<= Y_1 0.2)))"
	second := strings.NewReplacer("X_0", "X[0]", "X_1", "X[1]", "Y_0", "Y[0]", "Y_1", "Y[1]").Replace(strings.Replace(first, scalarDeclarations, tensorDeclarations, 1))
	instances := []*Instance{loadDoubling(t, first), loadDoubling(t, second)}
	for _, c := range []struct {
		x      [2]float64
		grades [2]Grade // for each version
		line   int
	}{
		{[2]float64{0.75, 0.5}, [2]Grade{Strict, Strict}, 0},
		{[2]float64{0.7, 0}, [2]Grade{Strict, Strict}, 0}, // bounds are rounded to float32 too
		{[2]float64{1.00005, 0.5}, [2]Grade{Tolerated, Tolerated}, 2},
		{[2]float64{1.0002, 0.5}, [2]Grade{Rejected, Rejected}, 2},
		{[2]float64{0.74999, 0.5}, [2]Grade{Rejected, Rejected}, 3},
		{[2]float64{0.75, 0.49995}, [2]Grade{Tolerated, Rejected}, 3}, // an input in a mixed assertion
		{[2]float64{0.75, 0.1}, [2]Grade{Rejected, Strict}, 3},        // an output equal to 0.2 in float32
		{[2]float64{math.NaN(), 0}, [2]Grade{Rejected, Rejected}, 0},
	} {
		for version, in := range instances {
			var witness strings.Builder
			if err := in.WriteWitness(&witness, c.x[:], []float64{9, 9}); err != nil {
				t.Fatal(err)
			}
			got, err := in.Check(strings.NewReader("sat\n" + witness.String()))
			if want := c.grades[version]; err != nil || got.Grade != want || want != Strict && (got.Line != c.line || got.Reason == "") {
				t.Errorf("version %d at %v: got %+v, %v, want %v", version+1, c.x, got, err, want)
			}
		}
	}
	for witness, want := range map[string]string{
		"((X_0 0.71875)(X_1 1))": "the assertion on line 3 fails: (>= Y_0 1.5) is off by 0.0625",
		"((X_0 1)\n(X_2 1))":     `malformed witness: line 2: unexpected "X_2", expected X_1 or Y_0`,
	} {
		if got, err := instances[0].Check(strings.NewReader(witness)); err != nil || got.Grade != Rejected || got.Reason != want {
			t.Errorf("got %+v, %v, want %s", got, err, want)
		}
	}
}

func TestCheckReplaysHiddenTensors(t *testing.T) {
	in := loadDoubling(t, strings.Replace(tensorDeclarations, "(declare-output", `(declare-hidden H float32 [2] "h")(declare-output`, 1)+
		tensorBox+"(assert (and (== H[1] 0.25) (== Y[1] 0.5)))")
	for x, want := range map[float64]Grade{0.25: Strict, 0.5: Rejected} {
		witness := fmt.Sprintf("X real [2]\n0\n%v\nH real [2]\n0\n0\nY real [2]\n0\n0\n", x)
		if got, err := in.Check(strings.NewReader(witness)); err != nil || got.Grade != want {
			t.Errorf("at %v: got %+v, %v", x, got, err)
		}
	}
}

package tester

import (
	"reflect"
	"testing"

	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// drawTuning keeps the defaults for a third of the instances. For the others it moves some thresholds to
// where small graphs cross them, so that those take the paths that users meet only on large problems.
func drawTuning(t *tape) tuning.Tuning {
	v := tuning.Default()
	if t.below(3) == 0 {
		return v
	}
	vary(t, &v.Briefly, 20*work.Microsecond, 200*work.Microsecond)
	vary(t, &v.WorstCaseWeights, 0)
	vary(t, &v.WorstCaseError, 1e-6, 1)
	vary(t, &v.FormulaWeights, 0)
	vary(t, &v.QuickIntervals, 0)
	vary(t, &v.SingleNoise, 0)
	vary(t, &v.LargeValues, 0, 16)
	if t.oneIn(12) { // it leaves no search
		v.PlannedValues = 0
	}
	vary(t, &v.ZonotopeInputs, 0, 2)
	vary(t, &v.RuntimeFirstValues, 0)
	vary(t, &v.Tolerance, 1e-14, 0.3)
	vary(t, &v.MostPoints, 0, 16)
	vary(t, &v.CellWeights, 0, 1000)
	vary(t, &v.TailWeights, 4, 1000)
	vary(t, &v.FewRegions, 0, 1)
	vary(t, &v.FewInputs, 0, 1, 2)
	vary(t, &v.SplitInputs, 0, 2)
	vary(t, &v.LargePass, 0)
	vary(t, &v.FirstBudget, 1, 1000)
	vary(t, &v.ReductionGain, 0)
	vary(t, &v.IdealUnstable, 1)
	if t.oneIn(4) {
		v.LPColumns = 0
	}
	vary(t, &v.LeastTwins, 0)
	vary(t, &v.LastResort, 0.01)
	vary(t, &v.OneBoxInputs, 0, 2)
	vary(t, &v.TileFill, 0)
	vary(t, &v.ScreenedSides, 0)
	vary(t, &v.SharedLayer, 0)
	vary(t, &v.FewSides, 0)
	vary(t, &v.SweepCores, 1)
	vary(t, &v.WorkersPerQueue, 1)
	vary(t, &v.TighteningDepth, 0, 2)
	vary(t, &v.CasesPerBox, 1, 2)
	vary(t, &v.AttackedCases, 0)
	vary(t, &v.BindingAtoms, 1)
	vary(t, &v.CostlyPass, 0)
	vary(t, &v.LatePass, 0)
	vary(t, &v.AlikeRegions, 1, 2)
	vary(t, &v.FewSteps, 1)
	vary(t, &v.ShortestSlice, work.Microsecond, 50*work.Microsecond)
	vary(t, &v.Only, "neurons", "inputs", "cuts")
	if v.Only == "cuts" { // it must not leave the cases to the others
		v.LeastTwins = 0
	}
	vary(t, &v.WorstCaseRoom, 0)
	vary(t, &v.LooseDelay, 20*work.Microsecond)
	vary(t, &v.DeviceAfter, 0)
	vary(t, &v.DeviceSweep, 0)
	return v
}

// vary gives a field one of some other values, half of the time.
func vary[T any](t *tape, field *T, others ...T) {
	if t.oneIn(2) {
		*field = oneOf(t, others...)
	}
}

func TestEveryThresholdIsDrawn(t *testing.T) {
	defaults := reflect.ValueOf(tuning.Default())
	for _, field := range reflect.VisibleFields(defaults.Type()) {
		varies := false
		for seed := range uint64(100) {
			drawn := reflect.ValueOf(drawTuning(seeded(seed)))
			varies = varies || !drawn.FieldByIndex(field.Index).Equal(defaults.FieldByIndex(field.Index))
		}
		if !varies {
			t.Errorf("drawTuning never changes %s: give it a value that small graphs cross", field.Name)
		}
	}
}

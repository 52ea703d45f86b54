package tester

import (
	"slices"
	"testing"

	"deepmip/engine"
)

// With thousands of cases and little memory, the engine decides a problem a portion at a time. Here the added
// cases ask far more than one of the instance's own, so the verdict stays what the oracle says.
func TestManyCasesKeepTheVerdict(t *testing.T) {
	const added = 6000
	left := map[engine.Verdict]int{engine.Sat: 1 + instances()/4000, engine.Unsat: 1 + instances()/4000}
	for seed := *firstSeed; left[engine.Sat]+left[engine.Unsat] > 0; seed++ {
		r := drawTrial(seeded(seed))
		region := &r.Regions[0]
		if left[r.want] == 0 || len(region.Cases[0]) != 1 {
			continue
		}
		left[r.want]--
		harder := make([]engine.Case, added)
		for i := range harder {
			c := region.Cases[0][0]
			c.Const += 1e6 + float64(i%7)
			c.Strict = i%2 == 0 && i%100 > 0 // the engine drops a case that differs from the one before only in its constant
			harder[i] = engine.Case{c}
		}
		at := r.below(added)
		region.Cases = slices.Concat(harder[:at], region.Cases, harder[at:])
		r.options.Memory = 1 << 20
		if _, err := guarded(r.verify); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

package tester

import (
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// boxTrial is a searchTrial for the search on inputs. It returns nil if too many inputs vary for that search.
func boxTrial(seed uint64) *trial {
	r := searchTrial(seed)
	if r.inputs > r.tuning.SplitInputs {
		return nil
	}
	r.tuning.Only, r.options.NoAttack = "inputs", seed%2 == 0
	// A constraint that always holds gives each case several atoms, which have planes of their own.
	idle := engine.Constraint{Linear: engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}, Const: -1 << 14}}
	for _, region := range r.Regions {
		for i, c := range region.Cases {
			region.Cases[i] = append(engine.Case{idle}, c...)
		}
	}
	if !r.complete() {
		r.want = engine.Unknown
	}
	if r.want == engine.Unknown { // it may take all the work that it is given
		r.depth /= 4
	}
	return r
}

func TestBoxesAndTheAttackOnARequiredDevice(t *testing.T) {
	openDevice(t)
	tally, proved, found := certificates{}, 0, 0
	for seed := range *deviceTrials {
		r := boxTrial(seed)
		if r == nil {
			continue
		}
		r.options.Device = engine.OpenCL
		switch verdict, err := r.runCounting(tally); {
		case err != nil:
			t.Fatalf("seed %d: %v\n%v", *firstSeed+seed, err, r)
		case verdict == engine.Unsat && r.stages[run.StageDeviceInputs]:
			proved++
		case verdict == engine.Sat && !r.options.NoAttack && !r.stages[run.StageDeviceInputs]:
			found++
		}
	}
	if t.Logf("%d proofs split inputs on the device, and %d attacks succeeded; certificates: %v", proved, found, tally); proved == 0 || found == 0 {
		t.Error("the device did too little")
	}
}

// The device joins the race at once here, and counts as a GPU whatever it is.
func TestBoxesBesideAnOfferedDevice(t *testing.T) {
	kind, led := openDevice(t).Kind, 0
	for seed := range *deviceTrials {
		r := boxTrial(seed)
		if r == nil {
			continue
		}
		r.tuning.DeviceAfter, r.tuning.ShortestSlice, r.offered = 0, work.Microsecond, kind
		if _, err := r.verify(); err != nil {
			t.Fatalf("seed %d: %v\n%v", *firstSeed+seed, err, r)
		}
		if r.stages[run.StageDeviceInputs] {
			led++
		}
	}
	if t.Logf("the device led %d races", led); led == 0 {
		t.Error("the device never led a race")
	}
}

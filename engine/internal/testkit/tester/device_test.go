package tester

import (
	"flag"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

var (
	deviceName   = flag.String("device", "cpu", "the device of every instance of TestRandom, such as opencl")
	deviceTrials = flag.Uint64("searches", 30, "the number of seeds in each test of a device")
)

// openDevice opens the device that engine.OpenCL names.
func openDevice(t *testing.T) *device.Device {
	t.Helper()
	if _, err := opencl.List(); err != nil {
		t.Skip(err)
	}
	d, err := device.Open(device.Best)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

// searchTrial draws a network of ReLUs that only the search on neurons may decide. Few of TestRandom's get that far.
func searchTrial(seed uint64) *trial {
	in := &instance{style: &style{tape: seeded(*firstSeed + seed)}}
	in.wide()
	r := &trial{instance: in, tuning: tuning.Default(), depth: 8 * asWork(*patience), stages: map[string]bool{}}
	r.options = engine.Options{Threads: oneOf(in.tape, 1, 1, 3), NoAttack: true, Device: engine.CPU}
	r.tuning.Only = "neurons"
	vary(in.tape, &r.tuning.ReductionGain, 0)
	vary(in.tape, &r.tuning.ScreenedSides, 0)
	switch r.refuse = in.oneIn(2); {
	case r.firmly && !r.refuse:
		r.want = engine.Sat
	case !r.nearly:
		r.want = engine.Unsat
	}
	return r
}

func TestSearchesOnARequiredDevice(t *testing.T) {
	openDevice(t)
	tally, proved := certificates{}, 0
	for seed := range *deviceTrials {
		r := searchTrial(seed)
		r.options.Device = engine.OpenCL
		verdict, err := r.runCounting(tally)
		if err != nil {
			t.Fatalf("seed %d: %v\n%v", *firstSeed+seed, err, r)
		}
		if verdict == engine.Unsat && r.stages[run.StageDevice] {
			proved++
		}
	}
	if t.Logf("%d proofs branched on the device; certificates: %v", proved, tally); proved == 0 {
		t.Error("no proof branched on the device")
	}
}

// The device joins the race at once here, and counts as a GPU whatever it is.
func TestSearchesBesideAnOfferedDevice(t *testing.T) {
	kind, led := openDevice(t).Kind, 0
	for seed := range *deviceTrials {
		r := searchTrial(seed)
		r.tuning.DeviceAfter, r.tuning.DeviceSweep, r.tuning.ShortestSlice, r.offered = 0, 0, work.Microsecond, kind
		r.options.Device = engine.AnyDevice
		if _, err := r.verify(); err != nil {
			t.Fatalf("seed %d: %v\n%v", *firstSeed+seed, err, r)
		}
		if r.stages[run.StageDevice] {
			led++
		}
	}
	if t.Logf("the device led %d races", led); led == 0 {
		t.Error("the device never led a race")
	}
}

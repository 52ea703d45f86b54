package solver

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// A device that is required bounds the boxes of the search on inputs, in place of the cores. One that is only offered
// runs a search of its own from the whole regions, and the race tells which is faster. Either takes the steps of the
// attack's restarts while it is open.

// boxesOnDevice returns the twin of a bounder on the device, or nil if that cannot take some regions.
func (s *solver[T]) boxesOnDevice(host *crown.BoxBounder[T], regions []spec.Region) *device.BoxBounder {
	single, ok := any(host).(*crown.BoxBounder[float32])
	if !ok {
		return nil
	}
	varying := 0
	for _, r := range regions {
		varying = max(varying, len(s.varying(r.Box)))
	}
	return s.device.NewBoxBounder(single, regions, varying, s.Tuning)
}

// enterBoxes adds the search on inputs on an offered device to a race. It takes no part until the others have searched
// for a while and the device is open. Two searches cannot record their proofs on the same ranges.
func (s *solver[T]) enterBoxes(race *race, bounds *crown.Bounds[T], a *attack.Attack[T]) {
	p, single := any(s.plan).(*plan.Plan[float32])
	if s.device == nil || s.device.Required() || !single || !device.OnlyReLUs(p) || s.Certifying {
		return
	}
	host := s.boxBounder(bounds.Clone(), a)
	e := race.enter(func(reporter *run.Reporter) search {
		return &offeredBoxes[T]{solver: s, reporter: reporter, host: host, regions: race.regions}
	})
	e.stalled = true
	e.ready = func(searched work.Amount) bool {
		return searched >= s.DeviceAfter*work.Amount(s.Threads) && s.device.Ready()
	}
}

// offeredBoxes is branch and bound on inputs, on a device that is offered.
type offeredBoxes[T cpu.Float] struct {
	*solver[T]
	reporter *run.Reporter
	host     *crown.BoxBounder[T]
	regions  []spec.Region
	started  search // nil until the first slice
}

func (s *offeredBoxes[T]) advance(ctx context.Context, amount work.Amount) status {
	if s.started == nil {
		bounder := s.boxesOnDevice(s.host, s.regions)
		if bounder == nil {
			return stalled
		}
		s.started = s.searchRegions(s.reporter, bounder, s.host.Bounds, s.regions)
	}
	state := s.started.advance(ctx, amount)
	if s.device.Open() == nil { // it has failed, which blocks every box
		return stalled
	}
	return state
}

func (s *offeredBoxes[T]) standing() standing {
	if s.started == nil {
		return standing{cases: spec.Cases(s.regions), gap: inf, volume: 1}
	}
	return s.started.standing()
}

func (s *offeredBoxes[T]) left() []spec.Region {
	if s.started == nil {
		return s.regions
	}
	return s.started.left()
}

// climber is an attack.Climbers.
func (s *solver[T]) climber(view plan.View) bound.Climber[T] {
	if p, single := any(s.plan).(*plan.Plan[float32]); single {
		if climber := s.device.NewClimber(p, view); climber != nil {
			return any(climber).(bound.Climber[T])
		}
	}
	return nil
}

package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// A device that is required bounds the nodes of the search on neurons, in place of the cores. One that is only offered
// runs a search of its own beside that one. It has more lanes, but a small tree cannot fill them and it tightens no node,
// so only the race can tell which is faster. It runs no rounds, and takes the ranges that the cores find.

// startingPoint is some ranges that no sweep changes any more, with the cases that were open then.
type startingPoint[T cpu.Float] struct {
	bounds *crown.Bounds[T]
	cases  []*spec.Case
}

// moveToDevice puts the context's device in the place of a search's bounder, and reports whether it could.
func moveToDevice(ctx context.Context, n *bab.Neurons) bool {
	host, single := n.Bounder.(*crown.NodeBounder[float32])
	if !single {
		return false
	}
	bounder := device.Of(ctx).NewBounder(host)
	if bounder != nil {
		n.Bounder = bounder
	}
	return bounder != nil
}

// onDevice returns the trees' bounder if that is a device, and otherwise nil.
func (a *trees[T]) onDevice() *device.NodeBounder {
	bounder, _ := a.Bounder.(*device.NodeBounder)
	return bounder
}

func (a *trees[T]) stage() string {
	if a.onDevice() != nil {
		return run.StageDevice
	}
	return run.StageNeurons
}

// enterDevice adds the search on an offered device to a race. It takes no part until the others have searched for a
// while and the device is open. Two searches cannot record their proofs on the same ranges.
func (s *solver[T]) enterDevice(ctx context.Context, race *race, r *root[T], a *attack.Attack[T]) {
	choice := device.Of(ctx)
	p, single := any(s.plan).(*plan.Plan[float32])
	if choice == nil || choice.Required() || !single || !device.Supports(p) || s.Certifying {
		return
	}
	e := race.enter(func(reporter *run.Reporter) search {
		return &deviceSearch[T]{solver: s, reporter: reporter, root: r, attack: a, open: r.open}
	})
	e.stalled = true
	e.ready = func(searched work.Amount) bool {
		return searched >= s.DeviceAfter*work.Amount(s.Threads) && r.latest.Load() != nil && choice.Ready()
	}
}

// deviceSearch is branch and bound on neurons, on a device that is offered.
type deviceSearch[T cpu.Float] struct {
	*solver[T]
	reporter *run.Reporter
	root     *root[T]
	attack   *attack.Attack[T]
	open     []*spec.Case
	from     *startingPoint[T]
	current  *trees[T]
}

func (s *deviceSearch[T]) advance(ctx context.Context, amount work.Amount) status {
	if latest := s.root.latest.Load(); latest == s.from {
		s.current.branch(ctx, amount)
		s.open = s.current.dropClosed()
	} else if !s.follow(ctx, latest) {
		return stalled
	}
	s.reporter.Report(run.StageDevice, len(s.open), s.current.worst)
	splittable := slices.ContainsFunc(s.current.trees, func(t *bab.Tree) bool { return t.Open() > 0 })
	switch {
	case len(s.open) == 0:
		return ended
	case !splittable || s.current.Blocked() || s.current.onDevice().Failed():
		return stalled
	}
	return running
}

// follow takes over newer ranges as the search on the cores does: it starts again if that alone beats what it has. It
// reports false if the device does not support them.
func (s *deviceSearch[T]) follow(ctx context.Context, latest *startingPoint[T]) bool {
	s.from = latest
	s.open = slices.DeleteFunc(slices.Clone(s.open), func(c *spec.Case) bool { return !slices.Contains(latest.cases, c) })
	host := &crown.NodeBounder[T]{Space: s.space, Bounds: latest.bounds, Top: s.plan.Top(), Attacker: s.attack}
	n := newNeurons(host, s.Limits)
	if !moveToDevice(ctx, n) {
		return false
	}
	fresh := newTrees(ctx, n, host, s.open)
	s.open = fresh.dropClosed()
	if fresh.root = fresh.worst; s.current == nil || fresh.beats(s.current) {
		s.current = fresh
	} else {
		s.open = s.current.resume(latest.bounds, s.open)
	}
	return true
}

func (s *deviceSearch[T]) standing() standing {
	if s.current == nil {
		return standing{cases: s.open, gap: inf, volume: 1}
	}
	return standing{cases: s.open, gap: s.current.worst, covers: true, tight: true, volume: 1}
}

func (s *deviceSearch[T]) left() []spec.Region { return spec.Of(s.open) }

package spec

import (
	"math"
	"slices"
	"sync/atomic"
)

// To maximise a function is to refute that it reaches some threshold above the best value found. That threshold
// rises whenever a better point turns up. A higher threshold only makes a case harder to meet, so all that has been
// proved before a rise still holds after it, and no search has to start again.

// Level is a threshold that may rise while its cases are being refuted. It is safe for concurrent use.
type Level struct {
	start     float64
	rise, aim atomic.Uint64 // the bits of two differences from start
}

// NewLevel returns a level whose atoms have their Offset for a finite threshold start.
func NewLevel(start float64) *Level { return &Level{start: start} }

// Raise lifts the threshold to at least that height.
func (l *Level) Raise(height float64) { l.riseTo(height - l.start) }

func (l *Level) riseTo(rise float64) {
	for {
		old := l.rise.Load()
		if !(rise > math.Float64frombits(old)) || l.rise.CompareAndSwap(old, math.Float64bits(rise)) {
			return
		}
	}
}

// Height is at least every threshold that an atom has had so far.
func (l *Level) Height() float64 {
	if rise := math.Float64frombits(l.rise.Load()); rise > 0 {
		return math.Nextafter(l.start+rise, math.Inf(1))
	}
	return l.start
}

// Aim sets the value that the attack tries to beat. It lies below the threshold, since a point between the two
// is no counterexample, but leaves the proof a wider margin.
func (l *Level) Aim(value float64) { l.aim.Store(math.Float64bits(value - l.start)) }

// Constant is the atom's offset at the present height of its level, rounded up.
func (a Atom) Constant() float64 {
	if a.Level == nil {
		return a.Offset
	}
	return math.Nextafter(a.Offset-math.Float64frombits(a.Level.rise.Load()), math.Inf(1))
}

// Aimed is the atom's offset as the attack takes it. No bound may rest on it.
func (a Atom) Aimed() float64 {
	if a.Level == nil {
		return a.Offset
	}
	return a.Offset - math.Float64frombits(a.Level.aim.Load())
}

// Aims adds up the offsets of the atoms that have a level. It changes whenever the judge takes a better point.
func (g Goal) Aims() (sum float64) {
	for _, a := range g {
		if a.Level != nil {
			sum += a.Aimed()
		}
	}
	return sum
}

// Risen is how far the goal has fallen at every point, through the rise of its level. That is 0 unless all its atoms
// have the level.
func (g Goal) Risen() float64 {
	if len(g) == 0 || g[0].Level == nil || slices.ContainsFunc(g, func(a Atom) bool { return a.Level != g[0].Level }) {
		return 0
	}
	return math.Float64frombits(g[0].Level.rise.Load())
}

// Rises reports whether an atom of the goal has a level.
func (g Goal) Rises() bool {
	return slices.ContainsFunc(g, func(a Atom) bool { return a.Level != nil })
}

// OnlyRise reports whether there are some cases, and each asks only that one atom reaches the same level. A bound on
// such a goal says how far the level must rise. With further atoms, only its sign means anything.
func OnlyRise(cases []*Case) bool {
	other := func(c *Case) bool {
		return len(c.Goal) != 1 || c.Goal[0].Level == nil || c.Goal[0].Level != cases[0].Goal[0].Level
	}
	return len(cases) > 0 && !slices.ContainsFunc(cases, other)
}

// Ceiling is the rise of their level beyond which some cases cannot be met, given a bound on their goals that has
// been found by now. It is +Inf unless they only rise.
func Ceiling(cases []*Case, bound float64) float64 {
	if !OnlyRise(cases) || math.IsNaN(bound) {
		return math.Inf(1)
	}
	return cases[0].Goal.Risen() + max(bound, 0)
}

// RaisePast raises the level of some cases past their ceiling, and reports whether that has refuted them.
func RaisePast(cases []*Case, ceiling float64) bool {
	rise := ceiling*(1+0x1p-40) + 0x1p-1022 // which covers the rounding of the ceiling
	if !OnlyRise(cases) || !(rise < math.Inf(1)) {
		return false
	}
	cases[0].Goal[0].Level.riseTo(rise)
	return true
}

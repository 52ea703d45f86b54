package portfolio

import (
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
)

// structure is all that the choice of a search depends on.
type structure struct {
	varying  int  // inputs, with those of a choice as one
	discrete bool // every varying input matters only through its floor
	work     int  // of one pass over what is alive
	wide     bool // a pass goes mostly to stable neurons, and the proof may leave them out
	shallow  bool // no activation depends on another
	curved   bool // there are products, functions other than ReLU and polylines, balls or choices
	jumps    bool // there are thresholds, such as Sign
}

// kind names a strategy.
type kind uint8

const (
	neurons kind = iota
	boxes
	singleBoxes
	frozenNeurons
)

const (
	fewInputs  = 8   // up to which the search on inputs leads
	someInputs = 32  // and up to which it trails
	largeWork  = 1e6 // of a pass, from which a box needs all the lanes
	// With more inputs than this, too many boxes lie on the jumps of a threshold.
	fewJumpingInputs = 3
)

// table lists the strategies for each structure, the leader first. The first row that fits counts.
var table = []struct {
	fits       func(structure) bool
	strategies []kind
}{
	// There are only so many points, and no line helps between them.
	{func(s structure) bool { return s.discrete }, []kind{boxes}},
	// The forward pass is too loose for the later layers of a large network. Inherited ranges took a
	// sample of generator networks from 2 of 8 to all 8.
	{func(s structure) bool { return s.varying <= fewInputs && s.work > largeWork }, []kind{singleBoxes, neurons}},
	// However small a box is, one on a jump holds both of its sides.
	{func(s structure) bool { return s.jumps && s.varying > fewJumpingInputs }, []kind{neurons, boxes}},
	// Halving one of few inputs tightens every layer at once.
	{func(s structure) bool { return s.varying <= fewInputs }, []kind{boxes, neurons}},
	// With one hidden layer the ranges are exact already, so halving gains little.
	{func(s structure) bool { return s.varying <= someInputs && !s.shallow }, []kind{neurons, boxes}},
	// Splitting neurons alone may stall on these.
	{func(s structure) bool { return s.curved }, []kind{neurons, boxes}},
	// Without its stable neurons, a ResNet's nodes are 30 times cheaper.
	{func(s structure) bool { return s.wide }, []kind{frozenNeurons}},
}

func strategiesFor(s structure) []kind {
	for _, row := range table {
		if row.fits(s) {
			return row.strategies
		}
	}
	return []kind{neurons}
}

func (c *cascade[T]) structure(b *bounded[T]) structure {
	bounds := b.tightener.Bounds
	return structure{
		varying:  c.plan.Sets.Dimensions(bounds.Varying),
		discrete: c.discrete(bounds.Varying),
		work:     bounds.View.Work(),
		wide:     wide(bounds.View) && !c.Certifying,
		shallow:  c.plan.Shallow(),
		curved:   c.plan.Curved(),
		jumps:    slices.ContainsFunc(c.plan.Layers, func(l plan.Layer[T]) bool { return l.Kind == plan.Curve && l.F.Threshold() }),
	}
}

func (c *cascade[T]) strategy(k kind, b *bounded[T], a *attack.Attack[T]) strategy {
	switch k {
	case boxes:
		return c.onInputs(b.tightener, spec.Of(b.open), a)
	case singleBoxes:
		return c.onSingleBoxes(b, a)
	case frozenNeurons:
		return newOnFrozen(newOnNeurons(b, a, c.reporter, c.Horizon))
	default:
		return newOnNeurons(b, a, c.reporter, c.Horizon)
	}
}

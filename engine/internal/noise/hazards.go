package noise

import (
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
)

// A hazard matters only if an output depends on it. So it spreads through the graph as a NaN would: from its value to
// all that is computed from that, even through a weight of 0. It stops only at a branch of a Where that is never
// chosen.

// hazards records the hazards that a pass has found, and which values they affect.
type hazards struct {
	causes []uint8 // the hazard that each value depends on, counted from 1
	mu     sync.Mutex
	found  []Hazard
}

// flag marks a value with a hazard of its own, unless an earlier one is to blame.
func (h *hazards) flag(v graph.Value, kind HazardKind, what string) {
	if h.causes[v] != 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	at := slices.Index(h.found, Hazard{kind, what})
	if at < 0 {
		at, h.found = len(h.found), append(h.found, Hazard{kind, what})
	}
	h.causes[v] = uint8(min(at+1, math.MaxUint8))
}

// inherit passes on the hazard of an operand.
func (h *hazards) inherit(v, operand graph.Value) {
	if h.causes[operand] != 0 && h.causes[v] == 0 {
		h.causes[v] = h.causes[operand]
	}
}

func (p *Pass) inheritSums(layer int, a *graph.Affine) {
	if p.found == nil {
		return
	}
	start := p.Graph.Start(layer)
	for _, b := range a.Blocks {
		if at := slices.IndexFunc(b.Cols, p.hasHazard); at >= 0 {
			for _, row := range b.Rows {
				p.inherit(start+graph.Value(row), b.Cols[at])
			}
		}
	}
	for _, e := range a.Entries {
		p.inherit(start+graph.Value(e.Row), e.Col)
	}
	if at := slices.IndexFunc(a.Entries, func(e graph.Entry) bool { return p.hasHazard(e.Col) }); at >= 0 && p.Graph.Rounding(layer).Dense {
		for v := start; v < p.Graph.Start(layer+1); v++ {
			p.inherit(v, a.Entries[at].Col)
		}
	}
}

package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// A flaw matters only if an output depends on it. So it taints its value, and all that is computed from
// that, even through a weight of 0, as a NaN would. Only a branch that is never chosen stops it.

func (p *Pass) taint(v graph.Value) uint8 {
	if p.taints == nil {
		return 0
	}
	return p.taints[v]
}

// flag taints a value with a flaw of its own, unless an earlier one is to blame.
func (p *Pass) flag(v graph.Value, kind FlawKind, doubt string) {
	if p.taints == nil {
		p.taints = make([]uint8, p.Graph.Len())
	}
	if p.taints[v] != 0 {
		return
	}
	at := slices.Index(p.flaws, Flaw{kind, doubt})
	if at < 0 {
		at, p.flaws = len(p.flaws), append(p.flaws, Flaw{kind, doubt})
	}
	p.taints[v] = uint8(min(at+1, math.MaxUint8))
}

// inherit passes on the taint of an operand.
func (p *Pass) inherit(v, operand graph.Value) {
	if p.taints != nil && p.taints[v] == 0 {
		p.taints[v] = p.taints[operand]
	}
}

func (p *Pass) inheritSums(start graph.Value, a *graph.Affine) {
	if p.taints == nil {
		return
	}
	for _, b := range a.Blocks {
		if at := slices.IndexFunc(b.Cols, p.Flawed); at >= 0 {
			for _, row := range b.Rows {
				p.inherit(start+graph.Value(row), b.Cols[at])
			}
		}
	}
	for _, e := range a.Entries {
		p.inherit(start+graph.Value(e.Row), e.Col)
	}
}

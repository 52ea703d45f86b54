package portfolio

import (
	"deepmip/engine/internal/model/graph"
)

// A proof fits its workers and its open nodes to the memory that it is given, but it cannot do without its own copies
// of the graph. So proofs run side by side only if each of them then has enough, and they divide the memory.

// AtOnce is how many proofs about a graph may share some memory. It is at least 1.
func AtOnce(g *graph.Graph, memory int64) int {
	need, seen := 1+int64(g.Len())*laneBytes, map[*graph.Weights]bool{}
	for _, layer := range g.Layers {
		if l, ok := layer.(*graph.Affine); ok {
			need += int64(len(l.Entries)) * reducedBytes
			for _, b := range l.Blocks {
				if !seen[b.W] {
					need, seen[b.W] = need+int64(b.W.Len())*reducedBytes, true
				}
			}
		}
	}
	return int(max(1, memory/need))
}

// halved returns the same decision with half of the memory.
func (d *decision) halved() *decision {
	half, limits := *d, *d.Limits
	half.Memory /= 2
	limits.Memory = min(limits.Memory, half.Memory/4)
	half.Limits = &limits
	return &half
}

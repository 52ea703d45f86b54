package device

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// On the CPU a block adds to the rows that it touches. On a device two blocks that share a row would race, so each
// tile of rows lists the blocks that reach it instead: see product.cl.

// product, part and entry are the types of those names in the kernels.
type (
	product struct{ Tiles, Entries int32 }
	part    struct {
		Taps   list
		Places [tileRows]int32
	}
	entry struct {
		Row    int32
		Weight float32
	}
)

// productMode says which product the kernel takes.
type productMode int

const (
	transposed   productMode = iota // gives the coefficients of a layer's results, or a matrix of the cuts
	withBias                        // gives the arguments of a layer
	withoutBias                     // gives what a change of the sources adds to those
	byMagnitudes                    // is withoutBias for the magnitudes of the weights
)

// gather is one direction of the products of all layers.
type gather struct {
	tiles   [][]part
	entries [][]entry // of each row
}

func (n *network) addProducts(p *plan.Plan[float32]) {
	starts := make([]int32, len(p.Layers)) // of each layer's weights, which are the same for every view
	for k, s := range p.Full {
		if len(s.Blocks) > 0 {
			starts[k] = n.addWeights(p.Layers[k].Weights)
		}
	}
	backward, forward := n.newGather(), n.newGather()
	for k, s := range n.view {
		for _, b := range s.Blocks {
			outs, ins := renumbered(b.Outs, n.row, 0), renumbered(b.Ins, n.row, 0)
			backward.addBlock(ins, add(&n.words, outs), starts[k])
			forward.addBlock(outs, add(&n.words, ins), starts[k])
		}
		for _, e := range s.Entries {
			out, in, weight := n.row[e.Row], n.row[e.A], p.Layers[k].Weights[e.B]
			backward.entries[in] = append(backward.entries[in], entry{out, weight})
			forward.entries[out] = append(forward.entries[out], entry{in, weight})
		}
	}
	n.gatherShares(backward)
	n.addAnchors(backward)
	n.Backward = product{addLists(&n.words, backward.tiles), addLists(&n.words, backward.entries)}
	n.Forward = product{addLists(&n.words, forward.tiles), addLists(&n.words, forward.entries)}
}

func (n *network) newGather() gather {
	return gather{make([][]part, n.Values/tileRows), make([][]entry, n.Values)}
}

// renumbered returns a copy of some taps whose rows are looked up in a table, unless that is nil, and then moved.
func renumbered(taps []cpu.Tap, table []int32, by int32) []cpu.Tap {
	taps = slices.Clone(taps)
	for i, t := range taps {
		if table != nil {
			t.Row = table[t.Row]
		}
		taps[i].Row = t.Row + by
	}
	return taps
}

// addBlock makes some rows read a block's other side. A row that the block lists twice gets two parts.
func (g gather) addBlock(rows []cpu.Tap, sources list, weights int32) {
	const usualParts = 9 // of a tile in a convolution of 3×3
	for _, t := range rows {
		tile, r := &g.tiles[t.Row/tileRows], t.Row%tileRows
		if last := len(*tile) - 1; last < 0 || (*tile)[last].Taps != sources || (*tile)[last].Places[r] >= 0 {
			*tile = append(slices.Grow(*tile, max(usualParts-len(*tile), 0)), part{sources, noPlaces})
		}
		(*tile)[len(*tile)-1].Places[r] = weights + t.W
	}
}

var noPlaces = [tileRows]int32(slices.Repeat([]int32{-1}, tileRows))

// addLists adds some lists and then a table of them, and returns where that begins.
func addLists[E any](to *image, lists [][]E) int32 {
	table := make([]list, len(lists))
	for i, items := range lists {
		table[i] = add(to, items)
	}
	return add(to, table).At
}

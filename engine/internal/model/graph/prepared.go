package graph

// A proof reads the same weights in float32 again and again: in the attack, in the judge, and in each pass for the
// allowance for rounding. None of that depends on the region, so the weights of a model keep what has been converted,
// for all the calls that are made about it. The rest of a proof starts from the graph as simplified for its region.

// mostKept is how many weights of a model may keep their conversions, which take as much memory as they do.
const mostKept = 1 << 23

// keepConversions marks the first weights of a graph that will not change any more.
func (g *Graph) keepConversions() {
	room, seen := mostKept, map[*Weights]bool{}
	for _, layer := range g.Layers {
		if a, ok := layer.(*Affine); ok {
			for _, b := range a.Blocks {
				if !seen[b.W] && b.W.Len() <= room {
					seen[b.W], room = true, room-b.W.Len()
					b.W.keeps.Store(true)
				}
			}
		}
	}
}

// Singles is Data in float32, or else its squares. It is nil unless the weights are among those that a model keeps so.
func (w *Weights) Singles(squared bool) []float32 {
	if !w.keeps.Load() {
		return nil
	}
	kept := &w.singles
	if squared {
		kept = &w.squares
	}
	kept.Do(func() {
		kept.numbers = make([]float32, w.Len())
		for i := range w.Rows {
			row := w.Whole().Row(i)
			for j := range w.Cols {
				x := row[w.Column(j)]
				if squared {
					x *= x
				}
				kept.numbers[i*w.Cols+j] = float32(x)
			}
		}
	})
	return kept.numbers
}

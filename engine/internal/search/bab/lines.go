package bab

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
)

// lines is what a node's children start from. It is only a starting point, so it is stored coarsely.
type lines struct {
	alpha    []uint8 // by slot, in 255ths
	deltas   []delta // those that are not 0
	mix      []float64
	anchored []uint8 // the anchored cuts, if there are any
	codes    []uint8 // the same as a certificate has them, if it may need them
}

type delta struct {
	row   int32
	value float32
}

func (s *Neurons[T]) numberSlots() {
	s.slot, s.slots = make([]int32, s.Space.Plan.Rows()), 0
	for k := range s.Top {
		for _, row := range crown.Tunable(s.Space.Plan, s.Bounds.View, k) {
			s.slot[row] = int32(s.slots)
			s.slots++
		}
	}
}

// save stores the lines of the lanes that stay open.
func (s *Neurons[T]) save(b *crown.Batch[T], pieces []job[branch]) {
	var open []int
	var alphas [lanes][]uint8
	for lane := range pieces {
		if pieces[lane].lanes > 0 {
			open, alphas[lane] = append(open, lane), make([]uint8, s.slots)
			pieces[lane].piece.lines = lines{
				alpha: alphas[lane], mix: append([]float64(nil), b.Mix[lane]...),
				deltas: make([]delta, 0, len(pieces[lane].piece.lines.deltas)+4),
			}
		}
	}
	for k := range s.Top {
		for _, row := range crown.Tunable(b.Plan, b.View, k) {
			alpha, deltas, slot := cpu.Row(b.Alpha, row), cpu.Row(b.Delta, row), s.slot[row]
			for _, lane := range open {
				alphas[lane][slot] = uint8(int32(alpha[lane]*255 + 0.5))
				if d := deltas[lane]; d < 0 || d > 0 {
					l := &pieces[lane].piece.lines
					l.deltas = append(l.deltas, delta{row, float32(d)})
				}
			}
		}
	}
	var cuts [lanes][]uint8
	if b.Anchored() {
		for _, lane := range open {
			cuts[lane] = make([]uint8, 2*s.slots)
			pieces[lane].piece.lines.anchored = cuts[lane]
		}
		b.SaveAnchored(s.slot, open, &cuts)
		s.saveCodes(b, pieces, open)
	}
	for _, lane := range open {
		pieces[lane].bytes = 256 + s.slots + len(cuts[lane]) + 8*cap(pieces[lane].piece.lines.deltas)
	}
}

// restore loads the lines of pieces that come in equal pairs.
func (s *Neurons[T]) restore(b *crown.Batch[T], pieces []job[branch]) {
	alphas := make([][]uint8, len(pieces)/2)
	for i := range alphas {
		alphas[i] = pieces[2*i].piece.lines.alpha
	}
	for k := range s.Top {
		rows := crown.Tunable(b.Plan, b.View, k)
		cpu.Set(rows, b.Delta, 0)
		for _, row := range rows {
			alpha, slot := cpu.Row(b.Alpha, row), s.slot[row]
			for i, stored := range alphas {
				a := min(T(stored[slot])*(1.0/254.999), 1)
				alpha[2*i], alpha[2*i+1] = a, a
			}
		}
	}
	if b.Anchored() {
		cuts := make([][]uint8, len(alphas))
		for i := range cuts {
			cuts[i] = pieces[2*i].piece.lines.anchored
		}
		b.RestoreAnchored(s.slot, cuts)
	}
	for lane, p := range pieces {
		copy(b.Mix[lane], p.piece.lines.mix)
		for _, d := range p.piece.lines.deltas {
			b.Delta[int(d.row)*lanes+lane] = T(d.value)
		}
	}
}

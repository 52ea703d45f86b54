package affine

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// tile is what fills the lanes of the kernel once.
type tile[T cpu.Float] []piece[T]

// piece is n blocks of a strip, after skipping some, for one pair of vectors. It takes the lanes from lane on.
type piece[T cpu.Float] struct {
	*strip
	*Vectors[T]
	skip, n, lane int
}

// addTiles deals the blocks of a group to the lanes, once for each vector.
func (p *product[T]) addTiles(g group) {
	var tiles []tile[T]
	lane := 0
	for v := range p.vectors {
		for i := range g.strips {
			for s, skip := &g.strips[i], 0; skip < s.n; {
				if lane == 0 {
					tiles = append(tiles, nil)
				}
				n := min(s.n-skip, lanes-lane)
				tiles[len(tiles)-1] = append(tiles[len(tiles)-1], piece[T]{s, &p.vectors[v], skip, n, lane})
				skip, lane = skip+n, (lane+n)%lanes
			}
		}
	}
	results, _ := p.shape(g.weights)
	bands := (results + jobResults - 1) / jobResults
	for some := range slices.Chunk(tiles, jobTiles) {
		for band := range bands {
			p.jobs = append(p.jobs, job[T]{weights: g.weights, from: band * results / bands, to: (band + 1) * results / bands, tiles: some})
		}
	}
	perWeight := 2
	if cpu.Single[T]() {
		perWeight = 1
	}
	p.cost += work.Amount(len(tiles) * (perWeight*g.weights.Len() + lanes*(g.weights.Rows+g.weights.Cols)))
}

// shape is the number of results of a block, and of the terms in each.
func (p *product[T]) shape(w *graph.Weights) (results, terms int) {
	if p.transposed {
		return w.Cols, w.Rows
	}
	return w.Rows, w.Cols
}

// inLanes does a job of tiles, one run of terms after another.
func (p *product[T]) inLanes(j *job[T], s *scratch[T]) {
	size := (j.to - j.from) * lanes
	s.sums = atLeast(s.sums, len(j.tiles)*size)
	clear(s.sums)
	_, terms := p.shape(j.weights)
	for from := 0; from < terms; from += run {
		to := min(from+run, terms)
		var weights []T
		var stride int
		for i, t := range j.tiles {
			operands := p.gather(t, from, to, s)
			if len(s.rows) == 0 {
				continue
			}
			if weights == nil {
				weights, stride = p.panel(j, from, to, s)
			}
			s.ins = s.ins[:0]
			for _, row := range s.rows {
				s.ins = append(s.ins, cpu.Tap{Row: row, W: row * int32(stride)})
			}
			if p.mode == Magnitudes {
				cpu.MulAbs(s.sums[i*size:], operands, weights, s.outs, s.ins)
			} else {
				cpu.Mul(s.sums[i*size:], operands, weights, s.outs, s.ins)
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, t := range j.tiles {
		for _, c := range t {
			if sums := s.sums[i*size+c.lane:]; p.transposed {
				scatter(c.Dst, sums, c.first.Cols[j.from:j.to], c.skip, c.n, c.colStride)
			} else {
				scatter(c.Dst, sums, c.first.Rows[j.from:j.to], c.skip, c.n, c.rowStride)
			}
		}
	}
}

// panel returns the weights of a job for a run of terms, and how far apart those of one result lie. It lists
// the results in s.outs. The kernel itself takes magnitudes.
func (p *product[T]) panel(j *job[T], from, to int, s *scratch[T]) (weights []T, termStride int) {
	top, bottom, left, right := j.from, j.to, from, to
	if p.transposed {
		top, bottom, left, right = from, to, j.from, j.to
	}
	rowStride := j.weights.Cols
	if weights = ready[T](j.weights, p.mode == SquaredWeights); weights != nil {
		weights = weights[top*rowStride+left:]
	} else {
		data, width := j.weights.Data()[top*rowStride+left:], right-left
		s.weights = atLeast(s.weights, (bottom-top)*width)
		for row := range bottom - top {
			convert(s.weights[row*width:], data[row*rowStride:][:width], p.mode)
		}
		weights, rowStride = s.weights, width
	}
	resultStride, termStride := rowStride, 1
	if p.transposed {
		resultStride, termStride = 1, rowStride
	}
	s.outs = s.outs[:0]
	for i := range j.to - j.from {
		s.outs = append(s.outs, cpu.Tap{Row: int32(i), W: int32(i * resultStride)})
	}
	return weights, termStride
}

// gather returns the operands of a tile for a run of terms, as a matrix. It lists the rows that are not all 0 in s.rows.
func (p *product[T]) gather(t tile[T], from, to int, s *scratch[T]) []T {
	s.gathered = atLeast(s.gathered, run*lanes)
	for _, c := range t {
		if p.transposed {
			gather(s.gathered[c.lane:], c.Src, c.first.Rows[from:to], c.skip*c.rowStride, c.n, c.rowStride)
		} else {
			gather(s.gathered[c.lane:], c.Src, c.first.Cols[from:to], c.skip*c.colStride-int(c.First), c.n, c.colStride)
		}
	}
	used := t[len(t)-1].lane + t[len(t)-1].n
	s.rows = s.rows[:0]
	for row := range to - from {
		line := s.gathered[row*lanes:][:lanes]
		if used < lanes {
			clear(line[used:]) // what was left there might be slow to multiply
		}
		if !isZero(line[:used]) {
			s.rows = append(s.rows, int32(row))
		}
	}
	if p.mode != Magnitudes {
		return s.gathered
	}
	s.magnitudes = atLeast(s.magnitudes, run*lanes)
	clear(s.magnitudes)
	cpu.AddAbs(s.rows, s.magnitudes, s.gathered)
	return s.magnitudes
}

// isZero looks at four numbers at a time, since after a ReLU a test of each would be hard to predict.
func isZero[T cpu.Float](line []T) bool {
	for ; len(line) >= 4; line = line[4:] {
		if a, b, c, d := line[0], line[1], line[2], line[3]; a+b+c+d != 0 || a != 0 || b != 0 || c != 0 || d != 0 {
			return false
		}
	}
	return !slices.ContainsFunc(line, func(x T) bool { return x != 0 })
}

// gather fills n lanes of a row of the matrix for each place, from elements a stride apart, at an offset from it.
func gather[T cpu.Float, I ~int32](matrix, src []T, places []I, offset, n, stride int) {
	for row, place := range places {
		line, at := matrix[row*lanes:][:n], int(place)+offset
		switch {
		case place == missing:
			clear(line)
		case stride == 1:
			copy(line, src[at:at+n])
		default:
			for i := range line {
				line[i] = src[at+i*stride]
			}
		}
	}
}

// scatter is the transpose of gather.
func scatter[T cpu.Float, I ~int32](dst, matrix []T, places []I, skip, n, stride int) {
	for row, place := range places {
		if place == missing {
			continue
		}
		at := int(place) + skip*stride
		for _, x := range matrix[row*lanes:][:n] {
			dst[at] += x
			at += stride
		}
	}
}

package affine

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// addSingles makes a job of each run of rows of each block of a group.
func (p *product[T]) addSingles(g group) {
	for _, s := range g.strips {
		for i := range s.n {
			b := s.first
			if i > 0 {
				b = &graph.Block{Rows: shifted(b.Rows, i*s.rowStride), Cols: shifted(b.Cols, i*s.colStride)}
			}
			for from := 0; from < len(b.Rows); from += run {
				p.jobs = append(p.jobs, job[T]{weights: g.weights, from: from, to: min(from+run, len(b.Rows)), single: b})
			}
		}
	}
	p.cost += work.Amount(g.blocks * len(p.vectors) * g.weights.Len())
}

func shifted[I ~int32](places []I, by int) []I {
	moved := make([]I, len(places))
	for i, place := range places {
		if moved[i] = place; place != missing {
			moved[i] += I(by)
		}
	}
	return moved
}

func (p *product[T]) operand(x T) T {
	if p.mode == Magnitudes {
		return T(math.Abs(float64(x)))
	}
	return x
}

// chunk is how many weights are converted at a time. Each of the four sums of dot gets a run of them.
const chunk = 4 * run

// single multiplies some rows of one block.
func (p *product[T]) single(j *job[T], s *scratch[T]) {
	cols, rows := j.weights.Cols, j.to-j.from
	s.line, s.weights, s.sums = atLeast(s.line, len(p.vectors)*cols), atLeast(s.weights, chunk), atLeast(s.sums, len(p.vectors)*rows)
	clear(s.sums)
	for k, v := range p.vectors {
		for i, col := range j.single.Cols {
			if s.line[k*cols+i] = 0; col != missing {
				s.line[k*cols+i] = p.operand(v.Src[col-v.First])
			}
		}
	}
	for i := range rows {
		row := (j.from + i) * cols
		for from := 0; from < cols; from += chunk {
			weights := stretch(s.weights, j.weights, row+from, row+min(from+chunk, cols), p.mode)
			for k := range p.vectors {
				s.sums[k*rows+i] += dot(weights, s.line[k*cols+from:])
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for k, v := range p.vectors {
		for i, row := range j.single.Rows[j.from:j.to] {
			v.Dst[row] += s.sums[k*rows+i]
		}
	}
}

// dot keeps four sums, which do not wait for each other. None of them gets more than a quarter of the terms, rounded up.
func dot[T cpu.Float](w, x []T) T {
	var a, b, c, d T
	i := 0
	for x = x[:len(w)]; i+4 <= len(w); i += 4 {
		w, x := w[i:i+4:i+4], x[i:i+4:i+4]
		a, b, c, d = a+w[0]*x[0], b+w[1]*x[1], c+w[2]*x[2], d+w[3]*x[3]
	}
	for ; i < len(w); i++ {
		a, b, c, d = b, c, d, a+w[i]*x[i]
	}
	return (a + b) + (c + d)
}

// singleTransposed multiplies the transpose of some rows of one block. It does not read a row whose operand is 0.
func (p *product[T]) singleTransposed(j *job[T], s *scratch[T]) {
	cols := j.weights.Cols
	s.line, s.weights = atLeast(s.line, len(p.vectors)*cols), atLeast(s.weights, cols)
	clear(s.line)
	for row := j.from; row < j.to; row++ {
		var weights []T
		for k, v := range p.vectors {
			x := p.operand(v.Src[j.single.Rows[row]])
			if x == 0 {
				continue
			}
			if weights == nil {
				weights = stretch(s.weights, j.weights, row*cols, (row+1)*cols, p.mode)
			}
			sums := s.line[k*cols:][:len(weights)]
			for i, w := range weights {
				sums[i] += w * x
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for k, v := range p.vectors {
		for i, col := range j.single.Cols {
			if col != missing {
				v.Dst[col] += s.line[k*cols+i]
			}
		}
	}
}

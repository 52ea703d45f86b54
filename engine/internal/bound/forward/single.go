package forward

import (
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
)

// A backward pass needs the weights in float32. Those of a convolution are read at every pixel, so a copy of them is kept. Those
// of a huge dense layer are converted as they are read.

// mostKept is the most weights of a block that are copied.
const mostKept = 1 << 23

// underflows reports whether a weight is too small for float32 to hold with its usual relative error.
func underflows(weight float64) bool {
	return math.Abs(weight) < 0x1p-126 && float64(float32(weight)) != weight
}

// transposes keeps matrices in float32, column by column. It is safe for concurrent use.
type transposes struct{ made sync.Map }

// of returns nil if a weight underflows.
func (t *transposes) of(w *graph.Weights) []float32 {
	get, ok := t.made.Load(w)
	if !ok {
		get, _ = t.made.LoadOrStore(w, sync.OnceValue(func() []float32 { return transposed(w) }))
	}
	return get.(func() []float32)()
}

func transposed(w *graph.Weights) []float32 {
	const band = 16 // rows, which fill a cache line of each column
	if slices.ContainsFunc(w.Data(), underflows) {
		return nil
	}
	columns := cpu.NewVector[float32](w.Len() + 1)
	for first := 0; first < w.Rows; first += band {
		for j := range w.Cols {
			for i := first; i < min(first+band, w.Rows); i++ {
				columns[j*w.Rows+i] = float32(w.Data()[i*w.Cols+j])
			}
		}
	}
	return columns
}

// multiplyInPanels multiplies the rows p.ins of some weights, transposed, into their columns p.outs.
func (p *pass) multiplyInPanels(w *graph.Weights) {
	const width, stride = 768, 768 + 16 // the rows of a panel fall in different sets of the cache
	if p.panel == nil {
		p.panel = make([]float32, passRun*stride)
	}
	var ins [passRun]cpu.Tap
	var outs [width]cpu.Tap
	for rows := range slices.Chunk(p.ins, passRun) {
		for columns := range slices.Chunk(p.outs, width) {
			for i, row := range rows {
				from, to := w.Data()[int(row.W)*w.Cols:], p.panel[i*stride:]
				for j, column := range columns {
					to[j] = float32(from[column.W])
					p.spoilt = p.spoilt || underflows(from[column.W])
				}
				ins[i] = cpu.Tap{Row: row.Row, W: int32(i * stride)}
			}
			for j, column := range columns {
				outs[j] = cpu.Tap{Row: column.Row, W: int32(j)}
			}
			cpu.Mul(p.coefs, p.coefs, p.panel, outs[:len(columns)], ins[:len(rows)])
		}
	}
	p.work += 2 * len(p.ins) * len(p.outs)
}

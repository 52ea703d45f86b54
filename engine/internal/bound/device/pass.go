package device

import (
	"context"
	"unsafe"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// Pass bounds some goals as roots, and has the kernel terms send their coefficients back.
func (n *NodeBounder) Pass(ctx context.Context, goals []spec.Goal, o bound.PassOptions, use func(*bound.Passes[float32])) {
	w, roots := &worker{n, &batch{}}, make([]*bound.Node, len(goals))
	for i, goal := range goals {
		roots[i] = &bound.Node{Goal: goal}
	}
	w.b.begin(n.networkFor(ctx, roots, o.Lines == bound.Optimized), roots, 1, 0)
	for _, goal := range goals {
		w.b.addRoot(goal)
	}
	if w.run(ctx, roots, launcher{Options: bound.Options{Schedule: o.Schedule}, lines: o.Lines, terms: true}) {
		use(w.b.passes())
	}
}

// passes reads the results of Pass.
func (b *batch) passes() *bound.Passes[float32] {
	count, words := int(b.Count), b.results[int(b.Count)*b.resultWords():]
	p := &bound.Passes[float32]{Terms: make([][]bound.Term, len(b.layers)-1), Constants: make([]bound.Constant, count)}
	p.Result = unsafe.Slice((*float32)(unsafe.Pointer(unsafe.SliceData(words))), len(words))
	if size := b.termWords(); len(words) > size {
		p.Argument, p.Primal = p.Result[size:], p.Result[2*size:]
	}
	for _, row := range b.view[0].Rows {
		p.Terms[0] = append(p.Terms[0], bound.Term{Row: row, At: int(b.row[row]) * count})
	}
	for k := 1; k < len(p.Terms); k++ {
		for _, row := range b.view[k].Unstable {
			if i := b.number[row]; i >= 0 {
				p.Terms[k] = append(p.Terms[k], bound.Term{Row: row, At: int(b.Inputs+i) * count})
			}
		}
	}
	for lane := range count {
		r := b.result(lane)
		p.Constants[lane] = bound.Constant{Sum: float64(r.Sum), Err: float64(r.Rounding)}
	}
	return p
}

// termWords is the size of each matrix that the kernel terms writes.
func (b *batch) termWords() int { return int(b.Inputs+b.Unstable) * int(b.Count) }

package cells

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// The first pass over a graph follows each input up to the steps that read it.

// line is slope·x + offset for one input x. The errors of the layers make both numbers intervals.
type line struct {
	input         int32 // or else one of the constants below
	slope, offset interval
	limits        *limits // unless nil, the value is the line clipped to these, and only a step may read it
}

// limits are those of a Clip, or of a ReLU. A scaling and a shift of a clipped line give another such line.
type limits struct{ least, most interval }

// clip holds each number of a range once it is clipped.
func (c *limits) clip(x interval) interval {
	if c == nil {
		return x
	}
	return interval{min(max(x.lo, c.least.lo), c.most.lo), min(max(x.hi, c.least.hi), c.most.hi)}
}

// through returns the limits after a function that never falls.
func (c *limits) through(f relax.Func) *limits {
	if c == nil {
		c = &limits{point(-inf), point(inf)}
	}
	return &limits{c.least.through(f), c.most.through(f)}
}

// scaled returns the limits after a scaling and a shift.
func (c *limits) scaled(weight, shift interval) *limits {
	if c == nil {
		return nil
	}
	least, most := weight.times(c.least).plus(shift), weight.times(c.most).plus(shift)
	switch {
	case weight.lo >= 0:
		return &limits{least, most}
	case weight.hi <= 0:
		return &limits{most, least}
	}
	return &limits{least.hull(most), least.hull(most)}
}

// What a value is, if it is not a line in an input.
const (
	constant = -1 // it is within the offset
	stepped  = -2 // it depends on the inputs only through steps
	mixed    = -3 // it adds an input to something else that varies, as a linear constraint does
)

// over is the range of a line in a box.
func (l line) over(box spec.Box) interval {
	return l.limits.clip(l.slope.times(interval{box.Lower[l.input], box.Upper[l.input]}).plus(l.offset))
}

// findLines says what each value of a graph is. It reports false as soon as a value is none of those things, which
// for most networks is their first neuron.
func findLines(g *graph.Graph, box spec.Box, fixed func(lo, hi float64) bool) (lines []line, ok bool) {
	for i, lo := range box.Lower {
		l := line{input: int32(i), slope: one}
		if lo > -inf && fixed(lo, box.Upper[i]) {
			l = line{input: constant, offset: interval{lo, box.Upper[i]}}
		}
		lines = append(lines, l)
	}
	uses, live := g.Uses()
	for k, layer := range g.Layers {
		var runs [][]graph.Run
		if a, isAffine := layer.(*graph.Affine); isAffine && live[k] {
			runs = runsInOrder(a)
		}
		for row := range layer.Len() {
			result, ok := line{input: stepped}, true
			if uses[len(lines)] > 0 {
				switch l := layer.(type) {
				case *graph.Affine:
					result = sumOfLines(lines, l, row, runs[row])
				case *graph.Apply:
					result, ok = functionOfLine(l.F, lines[l.In[row]], box)
				case *graph.Product:
					result, ok = productOfLines(lines[l.A[row]], lines[l.B[row]])
				}
			}
			if !ok {
				return nil, false
			}
			lines = append(lines, result)
		}
	}
	return lines, true
}

// runsInOrder is a.Runs with each result's entries in the order in which the model has them. That is the order in
// which a tree asks its questions, and without it the tree could not be put together again.
func runsInOrder(a *graph.Affine) [][]graph.Run {
	rows := (&graph.Affine{Blocks: a.Blocks, Bias: a.Bias}).Runs()
	entries := slices.Clone(a.Entries)
	slices.SortStableFunc(entries, func(x, y graph.Entry) int { return int(x.Row - y.Row) })
	cols, weights, first := make([]graph.Value, len(entries)), make([]float64, len(entries)), 0
	for i, e := range entries {
		if cols[i], weights[i] = e.Col, e.W; i+1 == len(entries) || entries[i+1].Row != e.Row {
			rows[e.Row], first = append(rows[e.Row], graph.Run{Cols: cols[first : i+1], Weights: weights[first : i+1]}), i+1
		}
	}
	return rows
}

// sumOfLines is one result of an affine layer.
func sumOfLines(lines []line, a *graph.Affine, row int, runs []graph.Run) line {
	sum := line{input: constant, offset: biasOf(a, row)}
	weight, shift := zero, sum.offset // of a clipped line, which must be the only term that varies
	for _, run := range runs {
		for i, v := range run.Cols {
			x := lines[v]
			switch {
			case run.Weights[i] == 0:
				continue
			case sum.input == constant:
				sum.input, sum.limits = x.input, x.limits
			case x.input != constant && (x.input != sum.input || x.limits != nil || sum.limits != nil):
				return line{input: mixed}
			}
			if sum.input >= constant {
				w := weightOf(a, run.Weights[i])
				sum.slope, sum.offset = sum.slope.plus(w.times(x.slope)), sum.offset.plus(w.times(x.offset))
				if x.input == constant {
					shift = shift.plus(w.times(x.offset))
				} else {
					weight = w
				}
			}
		}
	}
	sum.limits = sum.limits.scaled(weight, shift)
	return sum
}

// functionOfLine is f of a value. A ReLU keeps a line, and clips it unless it is stable.
func functionOfLine(f relax.Func, x line, box spec.Box) (_ line, ok bool) {
	switch {
	case x.input == constant:
		return line{input: constant, offset: x.offset.through(f)}, true
	case x.input < 0 || f.Kind != relax.ReLU:
		return line{input: stepped}, x.input == stepped || x.input >= 0 && f.Stepwise()
	case x.over(box).hi <= 0:
		return line{input: constant}, true
	case !(x.over(box).lo >= 0):
		x.limits = x.limits.through(f)
	}
	return x, true
}

func productOfLines(x, y line) (_ line, ok bool) {
	if y.input == constant {
		x, y = y, x
	}
	if x.input == constant {
		return line{y.input, x.offset.times(y.slope), x.offset.times(y.offset), y.limits.scaled(x.offset, zero)}, true
	}
	return line{input: stepped}, x.input == stepped && y.input == stepped
}

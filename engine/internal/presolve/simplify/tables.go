package simplify

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/big"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A table of values is often exported as Σ wᵢ·relu(aᵢ·z + cᵢ). Its terms mostly cancel, which their
// separate relaxations cannot see. As one piecewise-linear function of z it gets its exact hull.

const (
	fewestKinks = 4  // a clip has two, and stays a ReLU network
	mostShapes  = 32 // for one layer of ReLUs, since each takes a layer
)

// Tables returns a graph that encloses the outputs of g, with one function in place of each sum of
// ReLUs of one argument. If it finds any, the values get other numbers, which it returns.
func Tables(g *graph.Graph) (tabulated *graph.Graph, moved graph.Numbering) {
	t := &tabulator{simplifier: simplifier{Graph: g}, lines: map[int][]line{}}
	found := map[int]*tabulation{}
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok && l.F.Kind == relax.ReLU && len(l.In) >= fewestKinks {
			if reader, tables := t.tabulate(i, l); tables != nil && found[reader] == nil {
				found[reader] = tables
			}
		}
	}
	if len(found) == 0 {
		return g, nil
	}
	tabulated, moved = &graph.Graph{Inputs: g.Inputs}, graph.Span(0, g.Inputs)
	for i, layer := range g.Layers {
		if tables := found[i]; tables != nil {
			layer = tables.write(tabulated, moved, layer.(*graph.Affine))
		} else {
			layer = moved.Layer(layer)
		}
		moved = append(moved, tabulated.Add(layer)...)
	}
	tabulated.Outputs = moved.Of(g.Outputs)
	return tabulated, moved
}

// line is exactly slope·of + offset.
type line struct {
	of            graph.Value
	slope, offset float64
}

type tabulator struct {
	simplifier
	lines map[int][]line // of the layers seen so far; nil for one that has longer sums
	uses  []int32
}

// lineOf follows a value back through exact scalings and shifts.
func (t *tabulator) lineOf(v graph.Value) line {
	k := t.LayerOf(v)
	if _, seen := t.lines[k]; !seen && k >= 0 {
		t.lines[k] = t.linesOf(k)
	}
	if t.lines[k] == nil {
		return line{of: v, slope: 1}
	}
	return t.lines[k][v-t.Start(k)]
}

func (t *tabulator) linesOf(layer int) []line {
	a, ok := t.Layers[layer].(*graph.Affine)
	if !ok || a.Size() > a.Len() || a.WeightErr != 0 {
		return nil
	}
	lines := make([]line, a.Len())
	for row, terms := range summedTerms(a) {
		lines[row] = line{of: t.Start(layer) + graph.Value(row), slope: 1}
		if len(terms) != 1 || a.BiasErrOf(row) != 0 {
			continue
		}
		w, inner := terms[0].W, t.lineOf(terms[0].Col)
		shift := float64(w * inner.offset)
		if exactProduct(w, inner.slope) && exactProduct(w, inner.offset) && graph.SumErr(shift, a.Bias[row]) == 0 {
			lines[row] = line{inner.of, w * inner.slope, shift + a.Bias[row]}
		}
	}
	return lines
}

func exactProduct(a, b float64) bool {
	return b == 0 || moderate(a) && moderate(b) && math.FMA(a, b, -float64(a*b)) == 0
}

// hinge is weight·relu(line).
type hinge struct {
	line
	weight float64
}

// tabulation is a reader's terms, with those on one layer of ReLUs sorted by their shape.
type tabulation struct {
	shapes []*shape
	others []graph.Entry
}

// shape is a function, and the sums in which it stands.
type shape struct {
	*relax.Polyline
	err       float64 // how far it is from its sum of ReLUs
	rows      []int32
	arguments []graph.Value
}

// tabulate finds the only reader of a layer of ReLUs, if that reads them all as tables.
func (t *tabulator) tabulate(layer int, l *graph.Apply) (reader int, tables *tabulation) {
	first := t.lineOf(l.In[0]).of
	sharesFirst := func(v graph.Value) bool { return t.lineOf(v).of == first }
	if first == l.In[0] && t.lineOf(l.In[1]).of == l.In[1] || !slices.ContainsFunc(l.In[1:], sharesFirst) {
		return 0, nil
	}
	if t.uses == nil {
		t.uses, _ = t.Uses()
	}
	if slices.Max(t.uses[t.Start(layer):t.Start(layer+1)]) > 1 {
		return 0, nil
	}
	for reader = layer + 1; reader < len(t.Layers); reader++ {
		if a, ok := t.Layers[reader].(*graph.Affine); ok && t.reads(a, layer) {
			return reader, t.tablesOf(a, t.Start(layer), l.In)
		}
	}
	return 0, nil
}

func (t *tabulator) tablesOf(reader *graph.Affine, start graph.Value, in []graph.Value) *tabulation {
	if reader.WeightErr != 0 || readings(reader, start, len(in)) > mostShapes*len(in) {
		return nil
	}
	tables, known := &tabulation{}, map[string]*shape{}
	for row, terms := range summedTerms(reader) {
		var hinges []hinge
		for _, e := range terms {
			if i := int(e.Col - start); i >= 0 && i < len(in) {
				hinges = append(hinges, hinge{t.lineOf(in[i]), e.W})
			} else {
				tables.others = append(tables.others, e)
			}
		}
		slices.SortStableFunc(hinges, func(a, b hinge) int { return cmp.Compare(a.of, b.of) })
		for len(hinges) > 0 {
			n := 1
			for n < len(hinges) && hinges[n].of == hinges[0].of {
				n++
			}
			key := keyOf(hinges[:n])
			s := known[key]
			if s == nil {
				if s = shapeOf(hinges[:n]); s == nil || len(known) == mostShapes {
					return nil
				}
				known[key] = s
				tables.shapes = append(tables.shapes, s)
			}
			s.rows = append(s.rows, int32(row))
			s.arguments = append(s.arguments, hinges[0].of)
			hinges = hinges[n:]
		}
	}
	return tables
}

// readings counts a layer's weights on n values from start.
func readings(a *graph.Affine, start graph.Value, n int) (count int) {
	a.Each(func(e graph.Entry) {
		if e.W != 0 && e.Col >= start && int(e.Col-start) < n {
			count++
		}
	})
	return count
}

func keyOf(hinges []hinge) string {
	var key []byte
	for _, h := range hinges {
		for _, x := range [...]float64{h.weight, h.slope, h.offset} {
			key = binary.LittleEndian.AppendUint64(key, math.Float64bits(x))
		}
	}
	return string(key)
}

// shapeOf adds up some hinges in rational arithmetic, once their kinks are rounded. It returns nil if
// they are too few, or if a slope that goes on for ever would have to be rounded.
func shapeOf(hinges []hinge) *shape {
	exact := func(x float64) *big.Rat { return new(big.Rat).SetFloat64(x) }
	type kink struct {
		x    float64
		turn *big.Rat // of the slope
	}
	var kinks []kink
	s := &shape{Polyline: &relax.Polyline{}}
	slope, intercept := new(big.Rat), new(big.Rat) // of the piece at hand, from the left
	for _, h := range hinges {
		if !moderate(h.weight) || !moderate(h.slope) || h.offset != 0 && !moderate(h.offset) {
			return nil
		}
		x := -h.offset / h.slope
		s.err = (s.err + math.Abs(h.weight*math.FMA(h.slope, x, h.offset))) * (1 + 4*unit)
		turn := exact(h.weight)
		turn.Mul(turn, exact(math.Abs(h.slope)))
		if h.slope < 0 {
			slope.Sub(slope, turn)
			intercept.Add(intercept, new(big.Rat).Mul(turn, exact(x)))
		}
		kinks = append(kinks, kink{x, turn})
	}
	slices.SortFunc(kinks, func(a, b kink) int { return cmp.Compare(a.x, b.x) })
	var leftExact, rightExact bool
	s.Left, leftExact = slope.Float64()
	rounding := 0.0
	for i, k := range kinks {
		if i == 0 || k.x != kinks[i-1].x {
			value := new(big.Rat).Mul(slope, exact(k.x))
			y, isExact := value.Add(value, intercept).Float64()
			s.X, s.Y = append(s.X, k.x), append(s.Y, y)
			if !isExact {
				rounding = max(rounding, unit*math.Abs(y))
			}
		}
		slope.Add(slope, k.turn)
		intercept.Sub(intercept, new(big.Rat).Mul(k.turn, exact(k.x)))
	}
	s.Right, rightExact = slope.Float64()
	if len(s.X) < fewestKinks || !leftExact || !rightExact {
		return nil
	}
	s.err = (s.err + rounding) * (1 + 4*unit)
	return s
}

// write adds the functions to a graph, and returns the layer that reads them in place of reader.
func (t *tabulation) write(g *graph.Graph, moved graph.Numbering, reader *graph.Affine) *graph.Affine {
	bias := biasesOf(reader)
	rows := make([][]graph.Entry, reader.Len())
	for _, e := range t.others {
		e.Col = moved[e.Col]
		rows[e.Row] = append(rows[e.Row], e)
	}
	for _, s := range t.shapes {
		f := relax.Func{Kind: relax.Piecewise, Shape: s.Polyline}
		for i, v := range g.Add(&graph.Apply{F: f, In: moved.Of(s.arguments)}) {
			row := s.rows[i]
			rows[row] = append(rows[row], graph.Entry{Row: row, Col: v, W: 1})
			bias.add(row, 0, s.err)
		}
	}
	out := &graph.Affine{Bias: bias.value, BiasErr: bias.err}
	pack(out, rows)
	return out
}

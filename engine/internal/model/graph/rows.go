package graph

import (
	"cmp"
	"math"
	"slices"
)

// An Affine is stored by blocks and entries. The rewrites read it one result at a time, in these forms.

// Run is some terms of a sum.
type Run struct {
	Cols    []Value
	Weights []float64
}

// Runs lists the terms of each result, without copying those of the blocks. A result's entries form its last run.
func (a *Affine) Runs() [][]Run {
	entries, counts := (&Affine{Entries: a.Entries, Bias: a.Bias}).Terms(), make([]int, a.Len())
	for row, terms := range entries {
		counts[row] = min(len(terms), 1)
	}
	for _, b := range a.Blocks {
		for _, row := range b.Rows {
			counts[row]++
		}
	}
	rows := emptyLists[Run](counts)
	for _, b := range a.Blocks {
		for i, row := range b.Rows {
			rows[row] = append(rows[row], Run{b.Cols, b.W.Row(i)})
		}
	}
	cols, weights := make([]Value, 0, len(a.Entries)), make([]float64, 0, len(a.Entries))
	for row, terms := range entries {
		first := len(cols)
		for _, e := range terms {
			cols, weights = append(cols, e.Col), append(weights, e.W)
		}
		if len(terms) > 0 {
			rows[row] = append(rows[row], Run{slices.Clip(cols[first:]), slices.Clip(weights[first:])})
		}
	}
	return rows
}

// Terms lists the weights of each result that are not 0, in order of column. Two on one column stay
// apart, since their errors do not cancel.
func (a *Affine) Terms() [][]Entry {
	counts := make([]int, a.Len())
	a.Each(func(e Entry) {
		if e.W != 0 {
			counts[e.Row]++
		}
	})
	rows := emptyLists[Entry](counts)
	a.Each(func(e Entry) {
		if e.W != 0 {
			rows[e.Row] = append(rows[e.Row], e)
		}
	})
	byColumn := func(a, b Entry) int { return cmp.Compare(a.Col, b.Col) }
	for _, row := range rows {
		if !slices.IsSortedFunc(row, byColumn) {
			slices.SortStableFunc(row, byColumn)
		}
	}
	return rows
}

// emptyLists returns lists with those capacities, in one allocation.
func emptyLists[E any](capacities []int) [][]E {
	total := 0
	for _, n := range capacities {
		total += n
	}
	lists, memory := make([][]E, len(capacities)), make([]E, total)
	for i, n := range capacities {
		lists[i], memory = memory[:0:n], memory[n:]
	}
	return lists
}

// BiasErrOf is the error of one result's bias.
func (a *Affine) BiasErrOf(row int) float64 {
	if a.BiasErr == nil {
		return 0
	}
	return a.BiasErr[row]
}

// Widened returns the layer with a further error on each result.
func (a *Affine) Widened(errs []float64) *Affine {
	widened := *a
	widened.BiasErr = slices.Clone(errs)
	for row, err := range a.BiasErr {
		if widened.BiasErr[row] += err; errs[row] != 0 {
			widened.BiasErr[row] = math.Nextafter(widened.BiasErr[row], math.Inf(1))
		}
	}
	return &widened
}

// Widened returns the graph with a further error on each output.
func (g *Graph) Widened(errs []float64) *Graph {
	g = g.Rewritten()
	last := len(g.Layers) - 1
	if a, ok := g.Layers[last].(*Affine); ok && a.Len() == len(g.Outputs) && IsSpan(g.Outputs, g.Start(last)) {
		g.Layers[last] = a.Widened(errs)
	} else {
		g.Outputs = g.Add(Sum([]float64{1}, g.Outputs).Widened(errs))
	}
	return g
}

// SumErr is the magnitude of the rounding error of a + b, by Knuth's two-sum.
func SumErr(a, b float64) float64 {
	sum := a + b
	part := sum - a
	return math.Abs((a - (sum - part)) + (b - part))
}

// Package partial is partial evaluation. It divides a graph into a dynamic part, which depends on a few inputs, and a
// static part, which does not. Where only those inputs vary, the static part is computed once for each box, and a
// search passes through the dynamic part alone.
package partial

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Parts computes the outputs of a graph in two steps.
type Parts struct {
	// Static has the graph's inputs. Its outputs, the constants, do not depend on those that vary.
	Static *graph.Graph
	// Dynamic has the graph's outputs. Its inputs are those that vary, and then the constants.
	Dynamic *graph.Graph

	varying []int
	// These are the values in the whole graph of the constants, or -1 for a part of a sum, and of the results of Dynamic's layers.
	constants, whole []graph.Value
}

// DynamicShare is the share of the values that g reads which depend on some inputs.
func DynamicShare(g *graph.Graph, varying []int) float64 {
	uses, _ := g.Uses()
	var all, dynamic float64
	for v, moves := range depends(g, varying) {
		if uses[v] == 0 {
			continue
		}
		all++
		if moves {
			dynamic++
		}
	}
	return dynamic / all
}

// depends marks the values of g that depend on some inputs.
func depends(g *graph.Graph, inputs []int) []bool {
	moves := make([]bool, g.Len())
	for _, i := range inputs {
		moves[i] = true
	}
	dynamic := func(v graph.Value) bool { return moves[v] }
	for k, layer := range g.Layers {
		own := moves[g.Start(k):g.Start(k+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			for _, b := range l.Blocks {
				if slices.ContainsFunc(b.Cols, dynamic) {
					for _, row := range b.Rows {
						own[row] = true
					}
				}
			}
			for _, e := range l.Entries {
				own[e.Row] = own[e.Row] || moves[e.Col]
			}
		case *graph.Apply:
			for i, v := range l.In {
				own[i] = moves[v]
			}
		case *graph.Product:
			for i, a := range l.A {
				own[i] = moves[a] || moves[l.B[i]]
			}
		}
	}
	return moves
}

// Split divides g, given the inputs that vary.
func Split(g *graph.Graph, varying []int) Parts {
	p := &splitter{graph: g, moves: depends(g, varying), static: g.Rewritten(), inputs: len(varying), submatrices: map[selection]*graph.Weights{}}
	p.static.Outputs = nil
	_, live := g.Uses()
	var layers []dynamicLayer
	for k := range g.Layers {
		if rows := p.dynamicRows(k); live[k] && len(rows) > 0 {
			layers = append(layers, dynamicLayer{index: k, rows: rows})
		}
	}
	p.place = slices.Repeat([]graph.Value{-1}, g.Len())
	for at, i := range varying {
		p.place[i] = graph.Value(at)
	}
	// The inputs come first in a graph, so all the constants are listed before any layer is added.
	for i := range layers {
		p.listConstants(&layers[i])
	}
	p.pass(g.Outputs)

	dynamic := &graph.Graph{Inputs: p.inputs}
	var whole []graph.Value
	for _, l := range layers {
		for i, v := range dynamic.Add(p.moved(l)) {
			whole = append(whole, g.Start(l.index)+graph.Value(l.rows[i]))
			p.place[g.Start(l.index)+graph.Value(l.rows[i])] = v
		}
	}
	dynamic.Outputs = p.place.Of(g.Outputs)
	constants := slices.Clone(p.static.Outputs)
	for i, v := range constants {
		if int(v) >= g.Len() {
			constants[i] = -1
		}
	}
	return Parts{Static: p.static, Dynamic: dynamic, varying: varying, constants: constants, whole: whole}
}

type splitter struct {
	graph       *graph.Graph
	moves       []bool
	static      *graph.Graph
	inputs      int             // of the dynamic part, so far
	place       graph.Numbering // in the dynamic part, of each value that it has
	submatrices map[selection]*graph.Weights
}

// dynamicLayer is the results of a layer that depend on the varying inputs.
type dynamicLayer struct {
	index int
	rows  []int32
	sums  []graph.Entry // for an affine layer: the constant that stands for each row's static terms
}

func (p *splitter) dynamicRows(k int) (rows []int32) {
	for row, moves := range p.moves[p.graph.Start(k):p.graph.Start(k+1)] {
		if moves {
			rows = append(rows, int32(row))
		}
	}
	return rows
}

// constant hands a value of the static part to the dynamic part, and returns it there.
func (p *splitter) constant(v graph.Value) graph.Value {
	p.static.Outputs = append(p.static.Outputs, v)
	p.inputs++
	return graph.Value(p.inputs - 1)
}

// pass makes constants of the static ones among some values.
func (p *splitter) pass(values []graph.Value) {
	for _, v := range values {
		if !p.moves[v] && p.place[v] < 0 {
			p.place[v] = p.constant(v)
		}
	}
}

func (p *splitter) listConstants(m *dynamicLayer) {
	switch l := p.graph.Layers[m.index].(type) {
	case *graph.Affine:
		p.sumStaticTerms(m, l)
	case *graph.Product:
		p.pass(pick(l.A, m.rows))
		p.pass(pick(l.B, m.rows))
	}
}

// moved is a layer as the dynamic part has it.
func (p *splitter) moved(m dynamicLayer) graph.Layer {
	switch l := p.graph.Layers[m.index].(type) {
	case *graph.Affine:
		return p.movedAffine(m, l)
	case *graph.Apply:
		return &graph.Apply{F: l.F, In: p.place.Of(pick(l.In, m.rows))}
	case *graph.Product:
		return &graph.Product{A: p.place.Of(pick(l.A, m.rows)), B: p.place.Of(pick(l.B, m.rows)), Selects: l.Selects}
	}
	panic("partial: an unknown kind of layer")
}

func pick[E any, I ~int32](all []E, chosen []I) []E {
	picked := make([]E, len(chosen))
	for i, at := range chosen {
		picked[i] = all[at]
	}
	return picked
}

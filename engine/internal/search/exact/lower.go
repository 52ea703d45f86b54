package exact

import (
	"context"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// lowering turns the part of a graph that the atoms depend on into a system.
type lowering struct {
	system
	ctx   context.Context
	graph *graph.Graph

	needed   []bool
	operands [][]operand  // for each needed result of an affine layer
	forms    []*form      // for each needed value
	sizes    []*big.Float // of the values that inexact weights read
	unstable int
	inexact  bool // some variable stands for the error of a layer
}

type operand struct {
	value  graph.Value
	weight float64
}

// lower reports whether the problem is one to try.
func (l *lowering) lower(lo, hi []float64, atoms []Atom) bool {
	if !l.trace(atoms) {
		return false
	}
	l.forms, l.sizes = make([]*form, len(l.needed)), make([]*big.Float, len(l.needed))
	for v, needed := range l.needed {
		if !needed {
			continue
		}
		before := l.scratch.products
		if v >= l.graph.Inputs {
			l.forms[v] = l.result(graph.Value(v))
		} else if finite(lo[v]) && finite(hi[v]) {
			l.forms[v] = l.interval(big.NewFloat(lo[v]), big.NewFloat(hi[v]))
		}
		work.Of(l.ctx).Add(work.Amount(numberWork * (l.scratch.products - before))) // so that a limit on work can end this
		if l.forms[v] == nil || l.ctx.Err() != nil || l.scratch.products > maxProducts || l.unstable > maxUnstable {
			return false
		}
	}
	for i, a := range atoms {
		premise := record.Premise{Kind: check.OfAtom, Index: i}
		l.constraints = append(l.constraints, constraint{form: l.forms[a.Value], strict: a.Strict, atom: true, premise: premise})
	}
	return true
}

// trace finds the values that the atoms depend on, and reports whether they are few and piecewise linear.
func (l *lowering) trace(atoms []Atom) bool {
	g := l.graph
	l.needed, l.operands = make([]bool, g.Len()), make([][]operand, g.Len())
	for _, a := range atoms {
		l.needed[a.Value] = true
	}
	weights := 0
	use := func(result, value graph.Value, weight float64) {
		if l.needed[result] && weight != 0 && weights <= maxWeights {
			weights++
			l.needed[value] = true
			l.operands[result] = append(l.operands[result], operand{value, weight})
		}
	}
	for i, layer := range slices.Backward(g.Layers) {
		start := g.Start(i)
		switch affine, ok := layer.(*graph.Affine); {
		case !slices.Contains(l.needed[start:g.Start(i+1)], true):
		case ok:
			for _, b := range affine.Blocks {
				for r, row := range b.Rows {
					for c, value := range b.Cols {
						use(start+graph.Value(row), value, b.W.Data()[r*len(b.Cols)+c])
					}
				}
			}
			for _, e := range affine.Entries {
				use(start+graph.Value(e.Row), e.Col, e.W)
			}
		case isReLU(layer):
			for j, value := range layer.(*graph.Apply).In {
				use(start+graph.Value(j), value, 1)
			}
		default:
			return false
		}
		if weights > maxWeights || l.ctx.Err() != nil {
			return false
		}
	}
	return true
}

// interval is a form that ranges over [lo, hi], by a new free variable.
func (l *lowering) interval(lo, hi *big.Float) *form {
	f := &form{constant: lo}
	if width := minus(hi, lo); width.Sign() > 0 {
		f.terms = []term{{len(l.variables), width}}
		l.variables = append(l.variables, variable{upper: one})
	}
	return f
}

// result is the form of a layer's result, or nil if a number in it is not finite.
func (l *lowering) result(v graph.Value) *form {
	layer := l.graph.LayerOf(v)
	if a, ok := l.graph.Layers[layer].(*graph.Affine); ok {
		return l.affine(a, int(v-l.graph.Start(layer)), l.operands[v])
	}
	argument := l.operands[v][0].value
	settled, unstable := l.relu(l.forms[argument], variable{result: v, of: argument})
	if settled != nil {
		return settled
	}
	l.unstable++
	l.variables = append(l.variables, unstable)
	return variableForm(len(l.variables) - 1)
}

// size bounds the magnitude of a value.
func (l *lowering) size(v graph.Value) *big.Float {
	if l.sizes[v] == nil {
		l.sizes[v] = larger(l.boxMaximum(one, l.forms[v]), l.boxMaximum(minusOne, l.forms[v]))
		l.recordBound(v, 1, nil)
		l.recordBound(v, -1, nil)
	}
	return l.sizes[v]
}

func (l *lowering) affine(a *graph.Affine, row int, operands []operand) *form {
	var biasErr float64
	if a.BiasErr != nil {
		biasErr = a.BiasErr[row]
	}
	if !finite(a.Bias[row]) || !finite(biasErr) || !finite(a.WeightErr) ||
		slices.ContainsFunc(operands, func(o operand) bool { return !finite(o.weight) }) {
		return nil
	}
	doubt := big.NewFloat(biasErr)
	if a.WeightErr != 0 {
		for _, o := range operands {
			size := l.size(o.value)
			share := times(big.NewFloat(a.WeightErr), big.NewFloat(o.weight))
			doubt = roundedUp(plus(doubt, times(share.Abs(share), size)))
		}
	}
	l.inexact = l.inexact || doubt.Sign() > 0
	bias := big.NewFloat(a.Bias[row])
	l.scratch.add(one, l.interval(minus(bias, doubt), plus(bias, doubt)))
	for _, o := range operands {
		l.scratch.add(big.NewFloat(o.weight), l.forms[o.value])
	}
	return l.scratch.take()
}

package match

import (
	"context"
	"errors"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The stated graph encloses the model if, whatever the model's errors are at an input, the stated graph's own errors
// can be chosen so that its outputs are the model's. To show that, the stated layers are appended to the model's, one
// at a time. A stated value that can be made equal to one of the model's is replaced by it in all later layers. Any
// other stays as a new value, with its errors chosen to be 0.

// joint is the model's graph, followed by the layers of a stated one.
type joint struct {
	*graph.Graph
	ctx     context.Context
	model   graph.Value     // the number of the model's values
	meaning graph.Numbering // of each stated value
	// widened is the stated graph, with errors that are larger wherever they had to be.
	widened *graph.Graph
	leeway  leeway

	runs        [][][]graph.Run // of each row of each affine layer
	ranges      claim.Ranges
	constant    []bool // whether a value depends on fixed inputs alone
	nonnegative []bool // whether that is plain from its definition
	samples

	definitions map[graph.Value]*form
	kept        int // the number of terms in those
	sums        []*sum
	depth       int // the number of sums in use
	comparisons

	misses                  int         // rows that could not be made equal to the value that was proposed
	firstMiss, lastFunction graph.Value // in the joint graph
	hopeless                bool        // whether the stated graph plainly does not enclose every execution

	loosened bool // whether an error has grown by more than rounding explains
	foreign  bool // whether a stated row resembles nothing in the model
}

// leeway says by how much the stated errors may grow. Any amount is sound, since the proof is checked on the widened
// graph. But where much more is needed, it is better to leave the row as a new value.
type leeway struct{ factor, relative float64 }

var (
	// A proof in float32 has about this much to spare in the reals.
	inReals = leeway{4, 0x1p-18}
	// A graph that was not made for machines is thus told from one that was.
	onMachines = leeway{1.25, 0x1p-40}
)

// join appends a stated graph to a model's, for the inputs in a box.
func join(ctx context.Context, model, stated *graph.Graph, box claim.Box, l leeway) (*joint, error) {
	values := model.Len() + stated.Len()
	j := &joint{
		Graph: model.Rewritten(), ctx: ctx, model: graph.Value(model.Len()), meaning: graph.Span(0, stated.Inputs),
		widened: stated.Rewritten(), leeway: l, firstMiss: math.MaxInt32,
		constant: make([]bool, values), nonnegative: make([]bool, values),
		samples: newSamples(values, box), definitions: map[graph.Value]*form{}, comparisons: newComparisons(values),
	}
	j.ranges = claim.Intervals(j.Graph, box)
	for i, lo := range box.Lower {
		j.constant[i] = isFixed(lo, box.Upper[i])
	}
	for k := range j.Layers {
		j.survey(k)
	}
	reads := countReads(stated)
	for _, v := range stated.Outputs {
		if a, _ := j.statedRow(v); a == nil || reads[v] > 0 {
			return nil, errors.New("an output of the graph is not an affine row that nothing reads")
		}
	}
	for k, layer := range stated.Layers {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if !j.mayApply(layer) {
			return nil, errors.New("the graph has a function that the model lacks")
		}
		added := j.Add(j.meaning.Layer(layer))
		j.survey(len(j.Layers) - 1)
		if a, ok := layer.(*graph.Affine); ok {
			j.widened.Layers[k] = a.Widened(make([]float64, a.Len()))
		}
		for i, v := range added {
			if own := stated.Start(k) + graph.Value(i); reads[own] > 0 && ctx.Err() == nil && !j.hopeless {
				v = j.counterpart(own, v)
			}
			j.meaning = append(j.meaning, v)
		}
	}
	return j, ctx.Err()
}

func isFixed(lo, hi float64) bool { return hi-lo <= 0x1p-49*math.Abs(lo) && !math.IsInf(lo, 0) }

func countReads(g *graph.Graph) []int32 {
	reads := make([]int32, g.Len())
	for _, layer := range g.Layers {
		graph.CountOperands(layer, reads, 1)
	}
	return reads
}

// mayApply reports whether the ranges and lines of a layer's function can be trusted. Package relax is not
// written for every parameter that a certificate could name.
func (j *joint) mayApply(layer graph.Layer) bool {
	l, ok := layer.(*graph.Apply)
	if !ok || l.F.Kind == relax.Piecewise || slices.Contains([]relax.Func{relu, square, cappedExp}, l.F) {
		return true
	}
	return slices.ContainsFunc(j.Layers, func(other graph.Layer) bool {
		known, ok := other.(*graph.Apply)
		return ok && known.F == l.F
	})
}

// counterpart returns the value of the model that a stated value can be made equal to, or else its own in the joint graph.
func (j *joint) counterpart(stated, own graph.Value) graph.Value {
	a, _ := j.statedRow(stated)
	if a == nil {
		return j.sameResult(stated, own)
	}
	target, found := j.resembled(stated, own, a.WeightErr, func(graph.Value) bool { return true })
	if found || j.mayGuess(target) {
		if n := j.needs(own, target); n.modest {
			j.widen(stated, n)
			return target
		}
		j.misses++
	}
	j.foreign = j.foreign || !found && len(a.Blocks) > 0
	if found && j.leeway == onMachines {
		// Errors that the row cannot take may go on to the outputs, but the proofs that do so have one layer of functions.
		j.hopeless, j.firstMiss = j.firstMiss < j.lastFunction, min(j.firstMiss, own)
	}
	return own
}

// mayGuess reports whether to try a value that the samples do not speak for, as they may have lost their digits.
func (j *joint) mayGuess(v graph.Value) bool {
	const mostMisses = 8 // each may take a pass through the whole model
	return j.misses < mostMisses && v >= 0 && v < j.model
}

// sameResult is counterpart for the result of a function or a product.
func (j *joint) sameResult(stated, own graph.Value) graph.Value {
	j.lastFunction = own
	suits := func(v graph.Value) bool { return j.sameOperation(own, v) }
	// The samples of equal results differ if only one graph shows that a ReLU's argument is never negative.
	if v := stated + j.shift; v >= 0 && v < j.model && suits(v) && j.sameOperands(own, v) {
		return v
	}
	if v, found := j.resembled(stated, own, 0, suits); found && j.sameOperands(own, v) {
		return v
	}
	if d := j.definition(own); d != nil && len(d.terms) == 1 && d.terms[0].coef == one && d.constant == (ball{}) {
		return d.terms[0].value
	}
	return own
}

// statedRow returns the layer of the widened graph that computes a value, if that is affine, and the row.
func (j *joint) statedRow(v graph.Value) (*graph.Affine, int) {
	return layerOf[*graph.Affine](j.widened, v)
}

// layerOf returns the layer that computes a value, if it is of the type L, and the value's place in it.
func layerOf[L graph.Layer](g *graph.Graph, v graph.Value) (layer L, place int) {
	if k := g.LayerOf(v); k >= 0 {
		layer, _ = g.Layers[k].(L)
		place = int(v - g.Start(k))
	}
	return layer, place
}

func (j *joint) widen(stated graph.Value, n need) {
	a, row := j.statedRow(stated)
	j.loosened = j.loosened || n.loosens
	a.WeightErr, a.BiasErr[row] = max(a.WeightErr, n.weightErr), max(a.BiasErr[row], n.biasErr)
}

// survey notes what is plain of the values of a layer, and computes their samples.
func (j *joint) survey(k int) {
	start := j.Start(k)
	j.runs = append(j.runs, nil)
	switch l := j.Layers[k].(type) {
	case *graph.Affine:
		j.runs[k] = l.Runs()
		for row, runs := range j.runs[k] {
			v := start + graph.Value(row)
			j.constant[v] = allTerms(runs, func(col graph.Value, _ float64) bool { return j.constant[col] })
			j.nonnegative[v] = l.Bias[row] >= l.BiasErrOf(row) && l.WeightErr <= 1 &&
				allTerms(runs, func(col graph.Value, w float64) bool { return w > 0 && j.nonnegative[col] })
		}
	case *graph.Apply:
		for i, z := range l.In {
			j.constant[int(start)+i], j.nonnegative[int(start)+i] = j.constant[z], l.F == relu
		}
	case *graph.Product:
		zero := func(v graph.Value) bool { return j.constant[v] && j.at[0][v] == 0 }
		for i, a := range l.A {
			j.constant[int(start)+i] = j.constant[a] && j.constant[l.B[i]] || zero(a) || zero(l.B[i])
		}
	}
	j.sample(k)
}

func allTerms(runs []graph.Run, holds func(col graph.Value, w float64) bool) bool {
	for _, r := range runs {
		for i, w := range r.Weights {
			if w != 0 && !holds(r.Cols[i], w) {
				return false
			}
		}
	}
	return true
}

func (j *joint) rangeOf(v graph.Value) ball { return between(j.ranges(int(v))) }

// known returns the range of a value that is a constant, but for rounding.
func (j *joint) known(v graph.Value) (ball, bool) {
	if !j.constant[v] {
		return ball{}, false
	}
	r := j.rangeOf(v)
	return r, r.rad <= 1e-9*max(1, math.Abs(r.mid))
}

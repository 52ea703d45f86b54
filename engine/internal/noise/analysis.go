package noise

import (
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/relax"
)

// Subject is what to analyse: a graph as it was loaded, and the questions about how a runtime computes it.
type Subject struct {
	// Graph's outputs are the results of its last layer, which is an Affine.
	Graph *graph.Graph
	// Defined lists values besides the outputs that must not be NaN or overflow.
	Defined []graph.Value
	// Watched lists values whose noise an Estimate reports.
	Watched []graph.Value
	// Real says that nothing rounds, overflows or wraps around. Then only hazards are looked for.
	Real bool
	// InputErrors, unless nil, is how far each input may move on its way into the runtime, which holds it in Formats.
	InputErrors []float64
	Formats     []graph.Format
	Orders      []Order
	// WorstCase asks the pass to also keep ranges that hold whatever the noise. A sum of ReLUs is then known never to
	// be negative, for example.
	WorstCase bool
	// BeforeTables absorbs the noise before each table, which is a piecewise-linear function written as a sum of many
	// ReLUs of one value. That helps where the table is flat, since no noise gets through there. The price is that
	// bounds add up absorbed noise as in the worst case, and not as independent errors.
	BeforeTables bool
}

// Order records that a comparison was moved to before a softmax or a rising function, so that an output compares two of
// its arguments in place of their results. Rounding may make the results tie although the arguments differ, so that
// output needs a further allowance.
type Order struct {
	Output int     // is Weight times the argument of Results[0], less that of Results[1]
	Weight float64 // above 0
	// Results are the values that the query compares.
	Results [2]graph.Value
	// Unrivalled says that the query also compares Results[1] with every other result of its softmax.
	Unrivalled bool
}

// Analysis is a subject that is prepared for any number of boxes. It is read-only.
type Analysis struct {
	Subject
	// Moved is the number that each of the subject's values has in Graph, or nil if they are the same.
	Moved graph.Numbering

	live      []bool    // of each layer
	sources   [][]int   // the layers that each live one reads
	roundings []int     // of each layer, where only one with a single reader is fused into it
	overheads []int     // how many of those are not the additions of its own terms
	gains     []float64 // of each layer; nil until At has measured them
	// absorbs marks the affine layers whose noise becomes the error of their bias.
	absorbs []bool
	// read marks the results of those layers that anything depends on. The others need no allowance.
	read    []bool
	lineage *lineage // may be nil
	// rankings lists the graph's Rankings by the layer of their results.
	rankings map[int][]graph.Ranking
	// partial says that a function is not defined everywhere.
	partial bool
	// A maximum is written as three layers. maxima has an element for the last of each three, and skipped marks the
	// other two if a pass can do without them.
	maxima  []*graph.Maximum
	skipped []bool

	// These find something out about each affine layer, when it is first needed.
	entries []func() []graph.Entry
	blocks  []func() *blockLayer
}

// Analyse does the work on a subject that does not depend on the box.
func Analyse(s Subject) *Analysis {
	a := &Analysis{Subject: s}
	if exposed := a.prepare(); len(exposed) > 0 {
		a.Graph, a.Moved = s.Graph.WithCopiedArguments(exposed)
		a.Defined, a.Watched, a.Orders = a.Move(s.Defined), a.Move(s.Watched), slices.Clone(s.Orders)
		for i, o := range a.Orders {
			a.Orders[i].Results = [2]graph.Value{a.Moved[o.Results[0]], a.Moved[o.Results[1]]}
		}
		a.prepare()
	}
	a.entries, a.blocks = make([]func() []graph.Entry, len(a.live)), make([]func() *blockLayer, len(a.live))
	for i, layer := range a.Graph.Layers {
		if l, ok := layer.(*graph.Affine); ok {
			a.entries[i] = sync.OnceValue(func() []graph.Entry { return byRow(l.Entries) })
			a.blocks[i] = sync.OnceValue(func() *blockLayer { return newBlockLayer(l) })
		}
	}
	return a
}

// Move returns the numbers that some of the subject's values have in Graph, into which Analyse may have put layers.
func (a *Analysis) Move(values []graph.Value) []graph.Value {
	if a.Moved == nil {
		return values
	}
	return a.Moved.Of(values)
}

// MayHaveHazards reports whether a graph has anything that can be a hazard in real arithmetic.
func MayHaveHazards(g *graph.Graph) bool {
	return len(g.Premises) > 0 || slices.ContainsFunc(g.Layers, isPartial)
}

func isPartial(layer graph.Layer) bool {
	l, ok := layer.(*graph.Apply)
	return ok && !l.F.Total()
}

func isStep(layer graph.Layer) bool {
	l, ok := layer.(*graph.Apply)
	return ok && l.F.Stepwise()
}

// AbsorbsOnlyAtOutputs reports whether Cover leaves every layer but the last as it is.
func (a *Analysis) AbsorbsOnlyAtOutputs() bool {
	return a.Moved == nil && !slices.Contains(a.absorbs[:len(a.absorbs)-1], true)
}

// Roots lists all the values that must be free of hazards: the outputs, those of Defined, and those of the premises.
func (a *Analysis) Roots() []graph.Value {
	roots := slices.Concat(a.Graph.Outputs, a.Defined)
	for _, p := range a.Graph.Premises {
		roots = append(roots, p.Value)
	}
	return roots
}

// prepare finds the layers that absorb noise. It returns the arguments of steps whose noise none of them can take.
func (a *Analysis) prepare() (exposed map[int][]int) {
	g := a.Graph
	a.live = make([]bool, len(g.Layers))
	for _, v := range a.Roots() {
		if layer := g.LayerOf(v); layer >= 0 {
			a.live[layer] = true
		}
	}
	a.sources = make([][]int, len(g.Layers))
	for i, layer := range slices.Backward(g.Layers) {
		if !a.live[i] {
			continue
		}
		a.partial = a.partial || isPartial(layer)
		a.sources[i] = slices.DeleteFunc(g.Sources(layer), func(j int) bool { return j < 0 })
		for _, j := range a.sources[i] {
			a.live[j] = true
		}
	}
	a.rankings = map[int][]graph.Ranking{}
	for _, r := range g.Rankings {
		a.rankings[g.LayerOf(r.Out[0])] = append(a.rankings[g.LayerOf(r.Out[0])], r)
	}
	a.absorbs, a.roundings = make([]bool, len(g.Layers)), make([]int, len(g.Layers))
	a.maxima, a.skipped = make([]*graph.Maximum, len(g.Layers)), make([]bool, len(g.Layers))
	readers := make([]int, len(g.Layers))
	for _, j := range slices.Concat(a.sources...) {
		readers[j]++
	}
	if a.Real {
		a.findMaxima(readers)
		return nil
	}
	a.roundings, _ = machine.CountFusing(g, func(layer int) bool { return readers[layer] == 1 })
	a.overheads = slices.Clone(a.roundings)
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Affine); ok && a.live[i] && len(l.Blocks) > 0 {
			a.overheads[i] -= slices.Max(append(machine.Terms(l), 0))
		}
	}
	a.chooseAbsorbing()
	a.markRead()
	a.findMaxima(readers)
	a.lineage = a.trace(readers)
	return a.exposed()
}

// rounding is how a layer rounds, which is not at all in the reals.
func (a *Analysis) rounding(layer int) graph.Rounding {
	if a.Real {
		return graph.Rounding{}
	}
	r := a.Graph.Rounding(layer)
	l, isApply := a.Graph.Layers[layer].(*graph.Apply)
	if a.roundings[layer] == 0 || isApply && r.Result == nil && (l.F.Kind == relax.ReLU || l.F.Stepwise()) {
		return graph.Rounding{Limits: r.Limits}
	}
	return r
}

// roundingsOf is the most roundings that a term passes through in a sum of a layer, of whose terms only
// some may be other than 0. Adding 0 is exact.
func (a *Analysis) roundingsOf(layer, terms int) int {
	return min(a.roundings[layer], max(a.overheads[layer], 0)+terms)
}

func (a *Analysis) exact(layer int) bool { return a.rounding(layer).Format == graph.Exact }

// chooseAbsorbing goes back from the outputs and from each step, through the layers that do not round.
// Where that way leads through a ReLU or a step, noise is absorbed before it, so that a clipped value is still
// within its limits. The outputs absorb all other noise.
func (a *Analysis) chooseAbsorbing() {
	g := a.Graph
	last := len(g.Layers) - 1
	reached, clipped := make([]bool, len(g.Layers)), make([]bool, len(g.Layers))
	reached[last], a.absorbs[last] = true, true
	for i, layer := range slices.Backward(g.Layers) {
		l, isApply := layer.(*graph.Apply)
		_, isAffine := layer.(*graph.Affine)
		// The last layer of a softmax stays as it is for the sake of the simplifier, unless a step reads it.
		a.absorbs[i] = a.absorbs[i] || clipped[i] && isAffine && a.rankings[i] == nil
		selects := reached[i] && a.exact(i) && (!isApply || l.F.Kind == relax.ReLU)
		for _, j := range a.sources[i] {
			reached[j] = reached[j] || isStep(layer) || selects
			clipped[j] = clipped[j] || isStep(layer) || selects && (clipped[i] || !isAffine)
			if _, isAffine := g.Layers[j].(*graph.Affine); isAffine && isStep(layer) {
				a.absorbs[j] = true
			}
			if isApply && l.F.Kind == relax.ReLU && a.BeforeTables && fansOut(g.Layers[j]) {
				for _, k := range a.sources[j] {
					_, isAffine := g.Layers[k].(*graph.Affine)
					a.absorbs[k] = a.absorbs[k] || isAffine && a.rankings[k] == nil
				}
			}
		}
	}
}

// HasTables reports whether Subject.BeforeTables may make a difference for a graph.
func HasTables(g *graph.Graph) bool { return slices.ContainsFunc(g.Layers, fansOut) }

// fansOut reports whether a layer only shifts and scales each of some values in many ways, as for the kinks of a table.
func fansOut(layer graph.Layer) bool {
	const many = 4
	l, ok := layer.(*graph.Affine)
	if !ok || len(l.Blocks) > 0 || len(l.Entries) != l.Len() {
		return false
	}
	read := map[graph.Value]bool{}
	for _, e := range l.Entries {
		if read[e.Col] = true; many*len(read) > l.Len() {
			return false
		}
	}
	return true
}

func (a *Analysis) markRead() {
	g := a.Graph
	a.read = make([]bool, g.Len())
	mark := func(v graph.Value) { a.read[v] = true }
	for _, v := range slices.Concat(g.Outputs, a.Watched) {
		mark(v)
	}
	for _, p := range g.Premises {
		mark(p.Value)
	}
	for i, layer := range g.Layers {
		if slices.ContainsFunc(a.sources[i], func(j int) bool { return a.absorbs[j] }) {
			graph.Operands(layer, mark)
		}
	}
}

// exposed lists the arguments of each layer of steps that may still be noisy.
func (a *Analysis) exposed() map[int][]int {
	g, exposed := a.Graph, map[int][]int{}
	noisy := make([]bool, len(g.Layers))
	moves := func(v graph.Value) bool { return int(v) < g.Inputs && a.InputErrors != nil && a.InputErrors[v] > 0 }
	for i, layer := range g.Layers {
		switch {
		case !a.live[i] || a.absorbs[i]:
		case isStep(layer):
			for k, v := range layer.(*graph.Apply).In {
				if moves(v) || int(v) >= g.Inputs && noisy[g.LayerOf(v)] {
					exposed[i] = append(exposed[i], k)
				}
			}
			noisy[i] = !a.exact(i)
		default:
			noisy[i] = !a.exact(i) || slices.ContainsFunc(a.sources[i], func(j int) bool { return noisy[j] })
			if !noisy[i] && a.InputErrors != nil {
				graph.Operands(layer, func(v graph.Value) { noisy[i] = noisy[i] || moves(v) })
			}
		}
	}
	return exposed
}

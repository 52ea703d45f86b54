package lower

import (
	"fmt"
	"slices"
	"strings"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops"
	"deepmip/engine/onnx/internal/rewrite"
)

// This file lowers a model again for each variant: another function that onnxruntime may compute in its place.

// processors lists those that a verdict must cover.
func (o Options) processors(t *rewrite.Trace) []rewrite.Processor {
	switch {
	case o.Saturate:
		return []rewrite.Processor{rewrite.Saturating}
	case !t.Quantised():
		return []rewrite.Processor{rewrite.VNNI}
	case o.ExactSums:
		return []rewrite.Processor{rewrite.VNNI, rewrite.ARM64}
	}
	return []rewrite.Processor{rewrite.VNNI, rewrite.ARM64, rewrite.Saturating}
}

// findVariants adds the variants to the result, and widens the roundings of the graph as written
// where a fused kernel computes the same function less accurately.
func (w *walker) findVariants(opts Options) {
	// A function is known by its changes and by the nodes that saturate in it.
	seen := map[string]bool{"": true, fmt.Sprint([]rewrite.Change(nil), w.Saturated): true}
	for _, processor := range opts.processors(&w.trace.Trace) {
		for _, p := range rewrite.Optimise(&w.trace.Trace, processor) {
			widenRoundings(w.Builder, w.trace, p.WiderRoundings)
			saturating := saturatingNodes(p)
			planned := fmt.Sprint(p.Changes, saturating)
			if seen[planned] || len(p.Changes) == 0 && len(saturating) == 0 && len(w.Saturated) == 0 {
				continue
			}
			g, saturated := w.replay(p, opts)
			if g == nil {
				saturated = saturating
			}
			if found := fmt.Sprint(p.Changes, saturated); !seen[found] {
				seen[found] = true
				w.result.Variants = append(w.result.Variants, graph.Variant{Cause: cause(p.Changes, saturated), Graph: g})
			}
			seen[planned] = true
		}
	}
	w.findInBodies(w.trace, opts)
}

// findInBodies gives a variant without a graph if the body of some loop has one.
func (w *walker) findInBodies(outer *tracer, opts Options) {
	for _, body := range outer.bodies {
		for _, processor := range opts.processors(&body.Trace) {
			for _, p := range rewrite.Optimise(&body.Trace, processor) {
				widenRoundings(w.Builder, body, p.WiderRoundings)
				saturating := saturatingNodes(p)
				if opts.Saturate { // the graph saturates already, except between DequantizeLinear and Conv
					saturating = slices.DeleteFunc(saturating, func(name string) bool { return slices.Contains(w.Saturated, name) })
				}
				if len(p.Changes)+len(saturating) > 0 && !slices.ContainsFunc(w.result.Variants, func(v graph.Variant) bool { return v.Graph == nil }) {
					w.result.Variants = append(w.result.Variants, graph.Variant{Cause: cause(p.Changes, saturating) + ", inside a loop"})
				}
			}
		}
		w.findInBodies(body, opts)
	}
}

func saturatingNodes(p *rewrite.Program) (names []string) {
	for _, n := range p.Nodes {
		if n.Kernel.Saturates {
			names = append(names, n.String())
		}
	}
	return names
}

// cause puts the first few changes and saturating nodes into words.
func cause(changes []rewrite.Change, saturated []string) string {
	few := func(items []string, separator, rest string) string {
		const most = 3
		if len(items) > most {
			items = append(items[:most-1:most-1], fmt.Sprintf(rest, len(items)-most+1))
		}
		return strings.Join(items, separator)
	}
	var clauses, texts []string
	for _, unknown := range []bool{true, false} {
		for _, c := range changes {
			if c.Unknown == unknown {
				texts = append(texts, c.Text)
			}
		}
	}
	if len(texts) > 0 {
		clauses = append(clauses, "onnxruntime "+few(texts, ", and ", "makes %d more such changes"))
	}
	if len(saturated) > 0 {
		clauses = append(clauses, "an x86 processor without VNNI saturates the int8 sums of "+few(saturated, " and ", "%d more nodes"))
	}
	if len(clauses) == 0 {
		return "onnxruntime computes the products of dequantised tensors in floats, which do not saturate"
	}
	return strings.Join(clauses, ", and ")
}

// widenRoundings widens the roundings of the layers that some steps of a trace became.
func widenRoundings(b *core.Builder, tr *tracer, wider []rewrite.WiderRounding) {
	for _, d := range wider {
		step := tr.steps[d.Step]
		if d.Mean == rewrite.Absent {
			b.WidenRound(step.first, step.last, d.Slack)
			continue
		}
		traced := tr.Steps[d.Step]
		b.NoteMeanSquare(tr.tensors[traced.Out[0]], tr.tensors[d.Mean], tr.tensors[traced.In[0]].Len())
	}
}

// replay lowers a program, and lists the nodes that saturate in it. The graph is nil if it cannot be had.
func (w *walker) replay(p *rewrite.Program, opts Options) (g *graph.Graph, saturated []string) {
	if slices.ContainsFunc(p.Changes, func(c rewrite.Change) bool { return c.Unknown }) {
		return nil, nil
	}
	w.Budget.Renew()
	r := &replayer{Builder: core.NewBuilder(w.Limits, w.Budget), source: w.trace, made: map[*rewrite.Value]*core.Tensor{}, uses: map[*rewrite.Value]int{}}
	r.MaxLen, r.Graph.Inputs = w.MaxLen, w.Graph.Inputs
	r.Graph.Guards = slices.Clone(w.Graph.Guards[:w.inputGuards])
	r.count(p.Outputs)
	for _, n := range p.Nodes {
		r.count(n.In)
	}
	err := fail.Catch(func() {
		for _, n := range p.Nodes {
			r.lower(n, opts)
		}
		for i, v := range p.Outputs {
			if t := r.AddOutput(r.tensor(v)); !slices.Equal(t.Shape, w.result.Outputs[i].Shape) {
				fail.Invalid("an output has another shape")
			}
		}
	})
	if err != nil {
		w.Poll()
		return nil, nil
	}
	r.Graph.Elaborate = true
	return r.Graph, r.Saturated
}

// replayer lowers the nodes of a program. It shares the constants and the inputs of the first lowering.
type replayer struct {
	*core.Builder
	source *tracer
	made   map[*rewrite.Value]*core.Tensor
	uses   map[*rewrite.Value]int
}

func (r *replayer) count(values []*rewrite.Value) {
	for _, v := range values {
		r.uses[v]++
	}
}

func (r *replayer) tensor(v *rewrite.Value) *core.Tensor {
	switch {
	case v == nil:
		return nil
	case r.made[v] != nil:
		return r.made[v]
	case v.Index != rewrite.Absent:
		return r.source.tensors[v.Index]
	}
	elements := v.Elements()
	return r.Tabulate(v.Type, v.Shape, func(i int) num.Ball { return num.Ball{Mid: elements[i], Radius: v.Radius} })
}

func (r *replayer) lower(step *rewrite.Node, opts Options) {
	r.Poll()
	traced, source := r.source.steps[step.Steps[0]], *r.source.Steps[step.Steps[0]].Source
	source.Name, source.Attributes = source.Label(), step.Attributes
	dot := strings.LastIndex(step.Operator, ".")
	source.Domain, source.Operator = step.Operator[:max(dot, 0)], step.Operator[dot+1:]

	around := *traced.scope
	around.Builder, around.outer, around.tensors = r.Builder, nil, map[string]*core.Tensor{}
	around.trace = newTracer(false, map[*core.Tensor]bool{}) // which nothing reads
	n := &core.Node{Builder: r.Builder, Source: &source, Opset: step.Opset, Uses: map[string]int{}, RunSubgraph: around.runSubgraph, Kernel: step.Kernel}
	operands := len(step.In) - len(traced.captured)
	for i, v := range step.In {
		if t := r.tensor(v); i < operands {
			n.Inputs = append(n.Inputs, t)
		} else if around.tensors[traced.captured[i-operands]] = t; t != nil {
			t.Share()
		}
	}
	source.Inputs, source.Outputs = make([]string, operands), nil
	for i, v := range step.Out {
		if source.Outputs = append(source.Outputs, fmt.Sprint(i)); v != nil {
			n.Uses[source.Outputs[i]] = r.uses[v]
		}
	}

	r.Saturates = step.Kernel.Saturates || opts.Saturate && subgraphs(&source) != nil
	first, before := len(r.Graph.Layers), len(r.Saturated)
	results := ops.LookUp(&source, step.Opset).Run(n)
	if len(r.Saturated) > before {
		r.Saturated = append(r.Saturated[:before], step.String())
	}
	for i, v := range step.Out {
		if v != nil {
			if r.made[v] = results[i]; r.uses[v] != 1 {
				results[i].Share()
			}
		}
	}
	if step.Kernel.Slack > 0 {
		r.WidenRound(first, len(r.Graph.Layers), step.Kernel.Slack)
	}
	if step.Kernel.Mean != nil {
		r.NoteMeanSquare(results[0], r.tensor(step.Kernel.Mean), n.Input(0).Len())
	}
}

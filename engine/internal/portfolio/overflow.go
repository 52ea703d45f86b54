package portfolio

import (
	"context"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
)

// mayOverflow tries DeepPoly where intervals cannot rule out an overflow in a machine graph, as when
// they lose the sign of a variance.
func (r *run) mayOverflow(ctx context.Context, m *graph.Graph, box spec.Box) bool {
	if !machine.Overflows(m, box.Lower, box.Upper) {
		return false
	}
	var activations []graph.Value
	for i, layer := range m.Layers {
		if _, ok := layer.(*graph.Apply); ok {
			activations = append(activations, graph.Span(m.Start(i), layer.Len())...)
		}
	}
	quick := r.Settings
	quick.Method = DeepPoly
	quick.Progress = nil
	known := machine.Arguments{}
	for i, bounds := range Enclose(ctx, m, activations, []spec.Box{box}, quick)[len(m.Outputs):] {
		known[activations[i]] = [2]float64{bounds.Lower, bounds.Upper}
	}
	return machine.OverflowsGiven(m, box.Lower, box.Upper, known)
}

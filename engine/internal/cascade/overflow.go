package cascade

import (
	"context"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/machine"
)

// mayOverflow tries DeepPoly where intervals cannot rule out an overflow in a machine graph, as when
// they lose the sign of a variance.
func (r *run) mayOverflow(ctx context.Context, m *graph.Graph, box goal.Box) bool {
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
	for i, bounds := range Enclose(ctx, m, activations, []goal.Box{box}, quick)[len(m.Outputs):] {
		known[activations[i]] = [2]float64{bounds.Lower, bounds.Upper}
	}
	return machine.OverflowsGiven(m, box.Lower, box.Upper, known)
}

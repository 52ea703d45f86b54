package network

import "deepmip/engine/internal/graph"

// Variants lists the other functions that a runtime may compute in place of the model as it is written,
// because of its optimiser or of the processor. Most models have none. complete is false if there is
// also one that is not known.
func (n *Network) Variants() (variants []*Network, complete bool) {
	m, complete := (*graph.Model)(n), true
	for _, v := range m.Variants() {
		if v.Graph == nil {
			complete = false
			continue
		}
		variants = append(variants, (*Network)(graph.NewModel(v.Graph, m.Inputs(), m.Outputs())))
	}
	return variants, complete
}

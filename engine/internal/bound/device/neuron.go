package device

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// A device never evaluates a function other than ReLU. The host finds the lines around each curve, for its range at the
// root and for each range that a node gives it, and the kernels only mix those lines.
//
// Products may share a factor, and would race if they added to its coefficient. So each writes to two rows of its own,
// its shares, which the factors then gather as they do the entries of a sparse layer.

// neuron is Neuron in memory.cl.
type neuron struct{ Kind, Lines, A, B, Shares int32 }

var neuronKinds = map[plan.Kind]int32{plan.ReLU: 0, plan.Curve: 1, plan.Linear: 2, plan.Product: 3}

// eachProduct visits the products in view, each with the first of its shares.
func (n *network) eachProduct(visit func(product cpu.Link, shares int32)) {
	shares := n.shares
	for _, s := range n.view {
		for _, product := range s.Products {
			visit(product, shares)
			shares += 2
		}
	}
}

func (n *network) placeShares() {
	n.shares = n.Values
	n.eachProduct(func(cpu.Link, int32) { n.Values += 2 })
}

func (n *network) gatherShares(backward gather) {
	n.eachProduct(func(product cpu.Link, shares int32) {
		a, b := n.row[product.A], n.row[product.B]
		backward.entries[a] = append(backward.entries[a], entry{shares, 1})
		backward.entries[b] = append(backward.entries[b], entry{shares + 1, 1})
	})
}

func (n *network) addNeurons() {
	neurons := make([]neuron, n.Unstable)
	for k, l := range n.layers {
		kind := n.plan.Layers[k].Kind
		for i := l.firstUnstable; i < l.firstUnstable+l.unstable; i++ {
			neurons[i].Kind = neuronKinds[kind]
			if row := n.unstable[i]; kind == plan.Curve {
				neurons[i].Lines = addLines(&n.words, n.bounds.Lines(row), n.bounds.Lo[row], n.bounds.Hi[row])
			}
		}
	}
	n.eachProduct(func(product cpu.Link, shares int32) {
		to := &neurons[n.number[product.Row]]
		to.A, to.B, to.Shares = n.row[product.A], n.row[product.B], shares
	})
	n.Neurons = add(&n.words, neurons).At
}

// addLines adds the lines of a curve over some range, and returns where they begin.
func addLines(to *image, lines crown.Lines[float32], lo, hi float32) int32 {
	return add(to, []crown.Lines[float32]{unflushable(lines, max(-lo, hi))}).At
}

package rewrite

import (
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// The optimiser takes a formula for a GELU or for attention if its constants are nearly right, and
// the fused kernel then uses the right ones. Here each such constant becomes a range that holds
// both, so it does no harm to take a few more formulas for these than the optimiser does.

// isNear allows twice the optimiser's tolerance.
func isNear(x, ideal float64) bool { return math.Abs(x-ideal) <= 2e-8+2e-5*math.Abs(ideal) }

// arithmeticAround lists the arithmetic nodes that are joined to n by at most depth such nodes.
func arithmeticAround(n *Node, depth int) []*Node {
	const crowd = 8 // readers, beyond which a tensor is the operand of a formula and not a part of it
	found := []*Node{n}
	for first := 0; depth > 0; depth-- {
		frontier := found[first:]
		first = len(found)
		for _, at := range frontier {
			var next []*Node
			if len(at.out().readers) <= crowd {
				next = slices.Clone(at.out().readers)
			}
			for _, v := range at.In {
				next = append(next, v.from())
			}
			for _, other := range next {
				if other.is("Add", "Sub", "Mul", "Div", "Pow") && !slices.Contains(found, other) {
					found = append(found, other)
				}
			}
		}
	}
	return found[1:]
}

// snap widens each constant of some nodes that is near an ideal number, but is not its nearest float32.
func (g *graph) snap(anchor *Node, fused string, nodes []*Node, ideals ...float64) {
	for _, n := range nodes {
		for i, c := range n.In {
			value, ok := c.scalar()
			at := slices.IndexFunc(ideals, func(ideal float64) bool { return isNear(value, ideal) })
			if !ok || at < 0 || c.Radius != 0 || value == ideals[at] || c.Type != decode.Float64 && value == single(ideals[at]) {
				continue
			}
			g.change(n, "fuses the nodes around %s into %s, with %.8g in place of the %.8g of %s", anchor, fused, ideals[at], value, n)
			wide := constant(c.Type, c.Shape, ideals[at])
			if !n.is("Pow") {
				wide.Radius = math.Abs(value-ideals[at]) * (1 + 0x1p-20)
			}
			g.setOperand(n, i, wide)
		}
	}
}

func (g *graph) fuseGelu(erf *Node) {
	const rounded = 1.41421 // which the optimiser accepts too, with the same tolerance
	div := erf.in(0).from("Div")
	if div == nil {
		return
	}
	if value, ok := div.in(1).scalar(); ok && (isNear(value, math.Sqrt2) || isNear(value, rounded)) {
		g.snap(erf, "a Gelu", arithmeticAround(erf, 3), math.Sqrt2, 1, 0.5)
	}
}

func (g *graph) fuseFastGelu(tanh *Node) {
	const cubic = 0.044715
	nodes := arithmeticAround(tanh, 5)
	holdsCubic := func(n *Node) bool {
		return slices.ContainsFunc(n.In, func(v *Value) bool {
			value, ok := v.scalar()
			return ok && isNear(value, cubic)
		})
	}
	if slices.ContainsFunc(nodes, holdsCubic) {
		g.snap(tanh, "a FastGelu", nodes, cubic, math.Sqrt(2/math.Pi), 1, 0.5, 3)
	}
}

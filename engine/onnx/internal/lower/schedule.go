package lower

import (
	"fmt"
	"maps"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// given stands for the producer of an input, an initializer or a tensor of an outer graph.
const given = -1

// plan is the order in which to lower a graph.
type plan struct {
	nodes    []*decode.Node // those that the outputs depend on, each after its operands and otherwise in the file's order
	uses     map[string]int // of every tensor; more than 1 for one that a subgraph reads
	links    int            // the operands of all nodes
	captured []string       // what the graph reads but does not define
}

// planner plans each subgraph and function once.
type planner map[*decode.Graph]*plan

func errUndefined(name string) error {
	return fmt.Errorf("no input, initializer or node gives the tensor %q", name)
}

func (plans planner) nested(g *decode.Graph) (p *plan, err error) {
	if plans[g] == nil {
		plans[g], err = plans.schedule(g, g.Outputs)
	}
	return plans[g], err
}

// reads lists the operands of a node, and what its subgraphs capture, which must be planned already. A captured
// tensor is listed twice, since a loop may read it many times and it must not count as having a single reader.
func (plans planner) reads(n *decode.Node) []string {
	names := slices.DeleteFunc(slices.Clone(n.Inputs), func(name string) bool { return name == "" })
	for _, g := range subgraphs(n) {
		names = slices.Concat(names, plans[g].captured, plans[g].captured)
	}
	return names
}

// subgraphs lists those of a node, in the order of their names.
func subgraphs(n *decode.Node) []*decode.Graph {
	var named map[string]*decode.Graph
	for name, value := range n.Attributes {
		if g, ok := value.(*decode.Graph); ok {
			if named == nil {
				named = map[string]*decode.Graph{}
			}
			named[name] = g
		}
	}
	var list []*decode.Graph
	for _, name := range slices.Sorted(maps.Keys(named)) {
		list = append(list, named[name])
	}
	return list
}

// schedule plans the computing of some outputs.
func (plans planner) schedule(g *decode.Graph, outputs []string) (*plan, error) {
	producer, err := producers(g)
	if err != nil {
		return nil, err
	}
	p := &plan{uses: map[string]int{}}
	reads := make(map[int][]string) // of the nodes that are needed
	for pending := slices.Clone(outputs); len(pending) > 0; pending = pending[1:] {
		name := pending[0]
		p.uses[name]++
		p.links++
		i, defined := producer[name]
		if !defined {
			p.captured = append(p.captured, name)
			producer[name] = given
			continue
		}
		if _, seen := reads[i]; i == given || seen {
			continue
		}
		for _, subgraph := range subgraphs(&g.Nodes[i]) {
			if _, err := plans.nested(subgraph); err != nil {
				return nil, fmt.Errorf("node %q: %w", g.Nodes[i].Label(), err)
			}
		}
		reads[i] = plans.reads(&g.Nodes[i])
		pending = append(pending, reads[i]...)
	}

	entered, left := make([]bool, len(g.Nodes)), make([]bool, len(g.Nodes))
	var visit func(i int) error
	visit = func(i int) error {
		if i == given || left[i] {
			return nil
		}
		if entered[i] {
			return fmt.Errorf("node %q depends on itself", g.Nodes[i].Label())
		}
		entered[i] = true
		for _, name := range reads[i] {
			if err := visit(producer[name]); err != nil {
				return err
			}
		}
		left[i] = true
		p.nodes = append(p.nodes, &g.Nodes[i])
		return nil
	}
	for _, i := range slices.Sorted(maps.Keys(reads)) {
		if err := visit(i); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// producers maps each tensor's name to the index of its node.
func producers(g *decode.Graph) (producer map[string]int, err error) {
	producer = map[string]int{}
	define := func(name string, node int) {
		if _, ok := producer[name]; ok {
			err = fmt.Errorf("tensor %q is defined twice", name)
		}
		if name != "" {
			producer[name] = node
		}
	}
	for name := range g.Constants {
		define(name, given)
	}
	for _, in := range g.Inputs {
		define(in.Name, given)
	}
	for i, n := range g.Nodes {
		for _, name := range n.Outputs {
			define(name, i)
		}
	}
	return producer, err
}

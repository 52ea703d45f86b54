package lower

import (
	"fmt"

	"deepmip/engine/onnx/internal/decode"
)

// given stands for the producer of an input or an initializer.
const given = -1

// schedule lists the nodes that the outputs depend on, each after its operands and otherwise in
// the file's order. It also counts the uses of every tensor.
func schedule(m *decode.Model, outputs []string) (nodes []*decode.Node, uses map[string]int, err error) {
	producer, err := producers(m)
	if err != nil {
		return nil, nil, err
	}
	uses = map[string]int{}
	needed := make([]bool, len(m.Nodes))
	for pending := append([]string{}, outputs...); len(pending) > 0; pending = pending[1:] {
		name := pending[0]
		i, ok := producer[name]
		if !ok {
			return nil, nil, fmt.Errorf("no input, initializer or node gives the tensor %q", name)
		}
		if uses[name]++; i == given || needed[i] {
			continue
		}
		needed[i] = true
		for _, operand := range m.Nodes[i].Inputs {
			if operand != "" {
				pending = append(pending, operand)
			}
		}
	}

	entered, left := make([]bool, len(m.Nodes)), make([]bool, len(m.Nodes))
	var visit func(i int) error
	visit = func(i int) error {
		if i == given || left[i] {
			return nil
		}
		if entered[i] {
			return fmt.Errorf("node %q depends on itself", nameOf(&m.Nodes[i]))
		}
		entered[i] = true
		for _, operand := range m.Nodes[i].Inputs {
			if operand == "" {
				continue
			}
			if err := visit(producer[operand]); err != nil {
				return err
			}
		}
		left[i], nodes = true, append(nodes, &m.Nodes[i])
		return nil
	}
	for i := range m.Nodes {
		if needed[i] && err == nil {
			err = visit(i)
		}
	}
	return nodes, uses, err
}

// producers maps each tensor's name to the index of its node.
func producers(m *decode.Model) (producer map[string]int, err error) {
	producer = map[string]int{}
	define := func(name string, node int) {
		if _, ok := producer[name]; ok {
			err = fmt.Errorf("tensor %q is defined twice", name)
		}
		if name != "" {
			producer[name] = node
		}
	}
	for name := range m.Constants {
		define(name, given)
	}
	for _, in := range m.Inputs {
		define(in.Name, given)
	}
	for i, n := range m.Nodes {
		for _, name := range n.Outputs {
			define(name, i)
		}
	}
	return producer, err
}

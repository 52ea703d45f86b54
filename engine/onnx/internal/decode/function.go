package decode

import (
	"cmp"
	"fmt"
)

// Callee identifies a function.
type Callee struct{ Domain, Name, Overload string }

// Callee is the function that the node would call.
func (n *Node) Callee() Callee { return Callee{n.Domain, n.Operator, n.Overload} }

// Function is an operator that the model defines for itself. Its inputs have only names.
type Function struct {
	Graph
	Opset    int            // of the default domain; 0 if it names none
	Defaults map[string]any // for attributes that a call leaves out
}

// Reference stands, in the body of a function, for the attribute of that name in the call.
type Reference string

func (m *Model) parseFunction(data []byte) error {
	const inputField, outputField, nodeField, opsetField, domainField, defaultField, overloadField = 4, 5, 7, 9, 10, 11, 13
	const attributeField = 5 // of a node
	var callee Callee
	var nodes [][]byte
	var defaults []byte // encoded as a node
	function := &Function{}
	err := walk(data, func(f field) error {
		switch f.id {
		case nameField:
			callee.Name = string(f.bytes)
		case domainField:
			if domain := string(f.bytes); !standard(domain) {
				callee.Domain = domain
			}
		case overloadField:
			callee.Overload = string(f.bytes)
		case inputField:
			function.Inputs = append(function.Inputs, Input{Name: string(f.bytes)})
		case outputField:
			function.Outputs = append(function.Outputs, string(f.bytes))
		case nodeField:
			nodes = append(nodes, f.bytes)
		case defaultField:
			defaults = appendMessage(defaults, attributeField, f.bytes)
		case opsetField:
			version, isStandard, err := parseOpset(f.bytes)
			if err != nil {
				return err
			}
			if isStandard {
				function.Opset = version
			}
		}
		return m.Budget.Spend(1, 2*fieldCost+len(f.whole))
	})
	if err = cmp.Or(err, m.Budget.Spend(graphCost)); err != nil {
		return err
	}
	var holder Graph
	if err := cmp.Or(m.parseNodes(&holder, [][]byte{defaults}), m.parseNodes(&function.Graph, nodes)); err != nil {
		return fmt.Errorf("function %q: %w", callee.Name, err)
	}
	function.Defaults = holder.Nodes[0].Attributes
	if m.Functions[callee] != nil {
		return fmt.Errorf("function %q is defined twice", callee.Name)
	}
	if m.Functions == nil {
		m.Functions = map[Callee]*Function{}
	}
	m.Functions[callee] = function
	return nil
}

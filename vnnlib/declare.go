package vnnlib

import (
	"slices"
	"strings"

	"github.com/alecthomas/participle/v2/lexer"
)

// scope holds what has been declared so far.
type scope struct {
	scalars  [2][]bool            // version 1: the declared X and Y, indexed by Input and Output
	tensors  map[string]*declared // version 2
	networks map[string]int       // version 2: indices into Networks
	last     *declared            // the tensor that the fast path saw last
}

type declared struct {
	Tensor
	op Op
}

var elementTypes = []string{
	"real", "float16", "float32", "float64", "bfloat16", "bool",
	"int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
}

// scanScalar reads X_i or Y_i at text[start:]. If there is neither, end is start.
func scanScalar(text string, start int) (op Op, index, end int) {
	if start+2 >= len(text) || text[start+1] != '_' || text[start] != 'X' && text[start] != 'Y' {
		return 0, 0, start
	}
	index, end = scanDigits(text, start+2)
	if digits := end - start - 2; digits == 0 || digits > 1 && text[start+2] == '0' || !endsWord(text, end) {
		return 0, 0, start
	}
	if text[start] == 'Y' {
		return Output, index, end
	}
	return Input, index, end
}

func (s *scope) isDeclared(op Op, index int) bool {
	return index < len(s.scalars[op]) && s.scalars[op][index]
}

func (p *parser) declareScalar(token lexer.Token, integer bool) error {
	name, offset := token.Value, token.Pos.Offset
	op, index, end := scanScalar(name, 0)
	switch {
	case end < len(name):
		return p.declareOwn(token, integer)
	case p.Version != 1:
		return p.errorf(offset, "%s is declared as in VNN-LIB 1.0, expected declare-network in version 2", clip(name))
	case index >= maxVariables:
		return p.errorf(offset, "%s is past the limit of %d variables", clip(name), maxVariables)
	case p.isDeclared(op, index) || p.isOwn(name):
		return p.errorf(offset, "%s is declared twice", name)
	}
	if missing := index + 1 - len(p.scalars[op]); missing > 0 {
		p.scalars[op] = append(p.scalars[op], make([]bool, missing)...)
	}
	p.scalars[op][index] = true
	if integer {
		p.integers[op] = append(p.integers[op], index)
	}
	return nil
}

func (p *parser) declareNetwork(decl *network) error {
	at := decl.Name.Pos.Offset
	if p.Version == 1 {
		return p.errorf(at, "declare-network needs (vnnlib-version <2.0>) as the first statement")
	}
	if p.tensors == nil {
		p.tensors, p.networks = map[string]*declared{}, map[string]int{}
	}
	if _, taken := p.networks[decl.Name.Value]; taken {
		return p.declaredTwice(decl.Name)
	}
	net := Network{Name: decl.Name.Value}
	p.networks[net.Name] = len(p.Networks)
	for _, c := range decl.Clauses {
		if c.Relation != nil {
			if err := p.relate(&net, c); err != nil {
				return err
			}
		}
	}
	for _, role := range []struct {
		keyword string
		list    *[]Tensor
		op      Op
	}{{"declare-input", &net.Inputs, Input}, {"declare-output", &net.Outputs, Output}, {"declare-hidden", &net.Hidden, Output}} {
		hidden := role.list == &net.Hidden
		for _, c := range decl.Clauses {
			if c.Role == nil || c.Role.Value != role.keyword {
				continue
			}
			t, err := p.declareTensor(c.Tensor, role.op, hidden)
			if err != nil {
				return err
			}
			*role.list = append(*role.list, t)
		}
		if len(*role.list) == 0 && !hidden {
			return p.errorf(at, "network %s has no %s", net.Name, role.keyword)
		}
	}
	if other := net.EqualTo + net.IsomorphicTo; other != "" {
		alike := func(a, b Tensor) bool {
			return slices.Equal(a.Shape, b.Shape) && (a.Type == b.Type || net.EqualTo == "")
		}
		if o := p.Networks[p.networks[other]]; !slices.EqualFunc(net.Inputs, o.Inputs, alike) || !slices.EqualFunc(net.Outputs, o.Outputs, alike) {
			return p.errorf(at, "network %s must declare the same inputs and outputs as %s", net.Name, other)
		}
	}
	p.Networks = append(p.Networks, net)
	return nil
}

// declaredTwice is about two networks or two tensors. A network and a tensor may share a name.
func (p *parser) declaredTwice(name lexer.Token) error {
	return p.errorf(name.Pos.Offset, "%s is declared twice", clip(name.Value))
}

// relate applies an equal-to or isomorphic-to clause.
func (p *parser) relate(net *Network, c clause) error {
	name, at := c.Other.Value, c.Other.Pos.Offset
	i, known := p.networks[name]
	switch {
	case net.EqualTo+net.IsomorphicTo != "":
		return p.errorf(c.Relation.Pos.Offset, "network %s may have only one equal-to or isomorphic-to", net.Name)
	case !known || name == net.Name:
		return p.errorf(at, "unknown network %q, expected one declared earlier", clip(name))
	case p.Networks[i].EqualTo+p.Networks[i].IsomorphicTo != "":
		return p.errorf(at, "network %s itself refers to another, expected one that does not", name)
	case c.Relation.Value == "equal-to":
		net.EqualTo = name
	default:
		net.IsomorphicTo = name
	}
	return nil
}

func (p *parser) declareTensor(decl *tensor, op Op, hidden bool) (Tensor, error) {
	t := Tensor{Name: decl.Name.Value, Type: strings.ToLower(decl.Type.Value)}
	at := decl.Name.Pos.Offset
	if p.tensors[t.Name] != nil || p.isOwn(t.Name) {
		return t, p.declaredTwice(decl.Name)
	}
	switch {
	case !slices.Contains(elementTypes, t.Type):
		return t, p.errorf(decl.Type.Pos.Offset, "unknown type %q, expected one of %s", clip(decl.Type.Value), strings.Join(elementTypes, ", "))
	case hidden && (decl.Node == nil || decl.Node.Value == `""`):
		return t, p.errorf(at, "hidden tensor %s needs the quoted name of an ONNX value after its shape", t.Name)
	case hidden:
		quoted := decl.Node.Value
		t.Node = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `\n`, "\n", `\t`, "\t").Replace(quoted[1 : len(quoted)-1])
	case decl.Node != nil:
		return t, p.errorf(decl.Node.Pos.Offset, `unexpected %s, expected ")": only a hidden tensor names an ONNX value`, clip(decl.Node.Value))
	}
	if decl.Initialized && op != Input {
		return t, p.errorf(at, "%s is marked initialized, which only an input may be", t.Name)
	}
	count := &p.outputs
	if op == Input {
		count = &p.inputs
	}
	elements := 1
	for _, d := range decl.Shape {
		size, err := p.natural(d.Token)
		if err != nil {
			return t, err
		}
		if size == 0 && len(decl.Shape) > 1 {
			return t, p.errorf(d.Token.Pos.Offset, "%s has a dimension of 0, expected a positive size", t.Name)
		}
		t.Shape = append(t.Shape, size)
		elements = min(elements*min(max(size, 1), maxVariables+1), maxVariables+1)
	}
	t.First = *count
	if *count += elements; *count > maxVariables {
		return t, p.errorf(at, "%s is past the limit of %d variables", t.Name, maxVariables)
	}
	p.tensors[t.Name] = &declared{t, op}
	return t, nil
}

// variable looks up an input or an output.
func (p *parser) variable(name lexer.Token, indices []integer) (*tree, error) {
	at := name.Pos.Offset
	if op, index, end := scanScalar(name.Value, 0); end == len(name.Value) && p.isDeclared(op, index) {
		if len(indices) > 0 {
			return nil, p.errorf(at, "%s is a scalar, and takes no index", name.Value)
		}
		return leaf(op, index), nil
	}
	t := p.tensors[name.Value]
	if t == nil {
		return nil, p.errorf(at, "%q is not declared", clip(name.Value))
	}
	bareScalar := len(indices) == 0 && slices.Equal(t.Shape, []int{0})
	if len(indices) != len(t.Shape) && !bareScalar {
		return nil, p.errorf(at, "%s has shape %s: expected %d indices, found %d", t.Name, list(t.Shape), len(t.Shape), len(indices))
	}
	index := 0
	for axis, i := range indices {
		position, err := p.natural(i.Token)
		if err != nil {
			return nil, err
		}
		size := max(t.Shape[axis], 1)
		if position >= size {
			return nil, p.errorf(i.Token.Pos.Offset, "index %s of %s is out of range, expected 0 to %d", clip(i.Token.Value), t.Name, size-1)
		}
		index = index*size + position
	}
	v := leaf(t.op, t.First+index)
	v.tensor = t
	return v, nil
}

// finish checks the query as a whole.
func (p *parser) finish() error {
	end := len(p.text)
	switch {
	case len(p.assertions)+len(p.deferred) == 0:
		return p.errorf(end, "the file ends without an assertion")
	case p.Version == 2 && len(p.Networks) == 0:
		return p.errorf(end, "the file ends without a declare-network")
	case p.Version == 1:
		if err := p.declareImplied(); err != nil {
			return err
		}
	}
	if err := p.emitDeferred(); err != nil {
		return err
	}
	if max(len(p.nodes), len(p.literals)) > maxNodes {
		return p.errorf(end, "the query has more than the limit of %d numbers, variables and operators", maxNodes)
	}
	return nil
}

// declareImplied declares the network that version 1 implies.
func (p *parser) declareImplied() error {
	end := len(p.text)
	var tensors [2][]Tensor
	for op, name := range []string{Input: "X", Output: "Y"} {
		all := p.scalars[op]
		if gap := slices.Index(all, false); gap >= 0 {
			return p.errorf(end, "%s_%d is declared but %s_%d is not", name, len(all)-1, name, gap)
		}
		if len(all) == 0 {
			return p.errorf(end, "the file ends without declaring %s_0: the inputs must be named X_0, X_1, ..., and the outputs Y_0, Y_1, ...", name)
		}
		tensors[op] = []Tensor{{Name: name, Type: "real", Shape: []int{len(all)}}}
	}
	p.inputs, p.outputs = len(p.scalars[Input]), len(p.scalars[Output])
	p.Networks = []Network{{Inputs: tensors[Input], Outputs: tensors[Output]}}
	return nil
}

package vnnlib

import (
	"strings"

	"github.com/alecthomas/participle/v2/lexer"
)

// The fast path reads the forms of statement that programs usually write. It is a hundred times as fast as the grammar,
// and saves the millisecond that building the grammar takes. Any other form goes to the grammar, which defines the
// language and so reports nearly all the errors.

// plainStatement reads the statement at p.at if it is an assertion or a plain declaration.
func (p *parser) plainStatement(first bool) (done bool, err error) {
	const assert, declare, sort = "(assert", "(declare-const ", " Real)"
	const version, declareNetwork = "(vnnlib-version <2.0>)", "(declare-network "
	text, start := p.text, p.at
	switch {
	case strings.HasPrefix(text[start:], assert) && endsWord(text, start+len(assert)) && !p.deferring:
		p.assertions = append(p.assertions, assertion{int32(len(p.nodes)), int32(start)})
		p.at += len(assert)
		if err := p.anyFormula(1); err != nil {
			return true, err
		}
		return true, p.closing(start)
	case strings.HasPrefix(text[start:], declare):
		name := start + len(declare)
		if end := scanName(text, name); end > name && strings.HasPrefix(text[end:], sort) {
			p.at = end + len(sort)
			return true, p.declareScalar(lexer.Token{Value: text[name:end], Pos: lexer.Position{Offset: name}}, false)
		}
	case first && strings.HasPrefix(text[start:], version):
		p.Version, p.at = 2, start+len(version)
		return true, nil
	case strings.HasPrefix(text[start:], declareNetwork):
		c := cursor{text, start + len(declareNetwork)}
		if decl := c.network(); decl != nil {
			p.at = c.at
			return true, p.declareNetwork(decl)
		}
	}
	return false, nil
}

// network reads the rest of a declare-network with a few inputs and outputs, or returns nil.
func (c *cursor) network() *network {
	const few = 64
	decl := &network{Name: c.next()}
	for t := c.next(); t.Value != ")"; t = c.next() {
		head, name := c.next(), c.next()
		if t.Value != "(" || name.Type != nameToken || len(decl.Clauses) == few {
			return nil
		}
		switch head.Value {
		case "equal-to", "isomorphic-to":
			decl.Clauses = append(decl.Clauses, clause{Relation: &head, Other: &name})
		case "declare-input", "declare-output":
			port := &tensor{Name: name, Type: c.next()}
			for t = c.next(); len(port.Shape) < few && (t.Value == "[" && port.Shape == nil || t.Value == "," && port.Shape != nil); t = c.next() {
				size := c.next()
				if size.Type != numberToken {
					return nil
				}
				port.Shape = append(port.Shape, integer{size})
			}
			if port.Type.Type != nameToken || port.Shape == nil || t.Value != "]" {
				return nil
			}
			decl.Clauses = append(decl.Clauses, clause{Role: &head, Tensor: port})
		default:
			return nil
		}
		if c.next().Value != ")" {
			return nil
		}
	}
	if decl.Name.Type != nameToken {
		return nil
	}
	return decl
}

// closing reads the parenthesis that matches the one at opened.
func (p *parser) closing(opened int) error {
	if p.at < len(p.text) && p.text[p.at] == ')' {
		p.at++
		return nil
	}
	switch token := p.next(); {
	case token.EOF():
		return p.errorf(opened, `the file ends before this "(" is closed`)
	case token.Value != ")":
		return p.errorf(token.Pos.Offset, `unexpected %q, expected ")"`, clip(token.Value))
	}
	return nil
}

// anyFormula reads the next formula, which lies within depth parentheses.
func (p *parser) anyFormula(depth int) error {
	text := p.text
	start := skip(text, p.at)
	if start < len(text) && text[start] == '(' {
		if depth >= maxDepth {
			return p.tooDeep(start)
		}
		head := skip(text, start+1)
		if p.plainComparison(head, depth+1) {
			return p.poll()
		}
		if end := scanName(text, head); endsWord(text, end) {
			if word := text[head:end]; word == "and" || word == "or" || word == "not" {
				p.at = end
				return p.connective(opNamed(word), start, depth+1)
			}
		}
	}
	e, err := parseForm(p, formulaGrammar(), depth, formulaKind.String())
	if err != nil {
		return err
	}
	formula, err := p.elaborate(e, nil, formulaKind)
	if err != nil {
		return err
	}
	return p.emit(formula, start, depth)
}

func (p *parser) connective(op Op, opened, depth int) error {
	at := p.open(op)
	for more := true; more; {
		if err := p.anyFormula(depth); err != nil {
			return err
		}
		p.at = skip(p.text, p.at)
		more = op != Not && p.at < len(p.text) && p.text[p.at] != ')'
	}
	p.close(at)
	return p.closing(opened)
}

// plainComparison reads a comparison from its operator at i. If it fails it reads nothing.
func (p *parser) plainComparison(i, depth int) bool {
	text := p.text
	if i+2 > len(text) {
		return false
	}
	var op Op
	switch orEqual := text[i+1] == '='; {
	case text[i] == '<' && orEqual:
		op = LessEq
	case text[i] == '>' && orEqual:
		op = GreaterEq
	case text[i] == '!' && orEqual:
		op = NotEqual
	case text[i] == '<':
		op = Less
	case text[i] == '>':
		op = Greater
	case text[i] == '=':
		op = Equal
	default:
		return false
	}
	if i++; text[i] == '=' {
		i++
	}
	at := p.open(op)
	p.comparison, p.elementType = at, ""
	i, ok := p.plainTerm(skip(text, i), depth)
	if ok {
		i, ok = p.plainTerm(skip(text, i), depth)
	}
	if i = skip(text, i); !ok || i == len(text) || text[i] != ')' {
		p.nodes = p.nodes[:at]
		return false
	}
	p.close(at)
	p.at = i + 1
	return true
}

// plainArithmetic adds the term whose parenthesis opens at i, and returns its end.
func (p *parser) plainArithmetic(i, depth int) (end int, ok bool) {
	text := p.text
	if i++; depth > maxDepth || !startsOperator(text, i) {
		return i, false
	}
	at := p.open(opNamed(text[i : i+1]))
	for i = skip(text, i+1); len(p.nodes)-p.comparison < maxTokens; {
		if i, ok = p.plainTerm(i, depth); !ok {
			break
		}
		if i = skip(text, i); i < len(text) && text[i] == ')' {
			p.close(at)
			return i + 1, true
		}
	}
	return i, false
}

// plainTerm adds the term at i, which lies within depth parentheses, and returns its end.
func (p *parser) plainTerm(i, depth int) (end int, ok bool) {
	text := p.text
	if i < len(text) && text[i] == '(' {
		return p.plainArithmetic(i, depth+1)
	}
	if i == len(text) || class[text[i]] != letter {
		index, end, ok := p.constant(i)
		p.nodes = append(p.nodes, newNode(Constant, index))
		return end, ok
	}
	if p.Version == 1 {
		op, index, end := scanScalar(text, i)
		p.nodes = append(p.nodes, newNode(op, index))
		return end, end > i && p.isDeclared(op, index)
	}
	end = scanName(text, i)
	if p.last == nil || p.last.Name != text[i:end] {
		if p.last = p.tensors[text[i:end]]; p.last == nil {
			return end, false
		}
	}
	if p.elementType != "" && p.elementType != p.last.Type {
		return end, false
	}
	p.elementType = p.last.Type
	index, before := 0, byte('[')
	for _, size := range p.last.Shape {
		if end == len(text) || text[end] != before {
			return end, false
		}
		start := skip(text, end+1)
		position, next := scanDigits(text, start)
		if next == start || next-start > maxLiteral || position >= size {
			return end, false
		}
		index, before, end = index*size+position, ',', next
	}
	if before == ',' {
		if end == len(text) || text[end] != ']' {
			return end, false
		}
		end++
	}
	p.nodes = append(p.nodes, newNode(p.last.op, p.last.First+index))
	return end, before == ',' || endsWord(text, end)
}

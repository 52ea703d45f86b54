package vnnlib

import "strings"

// The fast path reads what makes up nearly all of a large file: declarations of scalars,
// connectives, and comparisons of two variables or numbers. It allocates nothing but the query.
// Every other form, and so nearly every fault, goes to the grammar, which defines the language.

// plainStatement reads the statement at p.at if it is an assertion or a plain declaration.
func (p *parser) plainStatement() (done bool, err error) {
	const assert, declare, sort = "(assert", "(declare-const ", " Real)"
	text, start := p.text, p.at
	switch {
	case strings.HasPrefix(text[start:], assert) && endsWord(text, start+len(assert)):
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
			return true, p.declareScalar(text[name:end], name)
		}
	}
	return false, nil
}

// closing reads the parenthesis that matches the one at opened.
func (p *parser) closing(opened int) error {
	at := skip(p.text, p.at)
	if at == len(p.text) {
		return p.errorf(opened, `the file ends before this "(" is closed`)
	}
	if p.text[at] != ')' {
		_, end := scanToken(p.text, at)
		return p.errorf(at, `unexpected %q, expected ")"`, clip(p.text[at:end]))
	}
	p.at = at + 1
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
		if p.plainComparison(head) {
			return p.poll()
		}
		if end := scanName(text, head); endsWord(text, end) {
			if word := text[head:end]; word == "and" || word == "or" || word == "not" {
				p.at = end
				return p.connective(opNamed(word), start, depth+1)
			}
		}
	}
	f, err := parseForm(p, formulaGrammar(), depth, aFormula)
	if err != nil {
		return err
	}
	return p.formula(f)
}

func (p *parser) connective(op Op, opened, depth int) error {
	at := p.open(op)
	for more := true; more; {
		if err := p.anyFormula(depth); err != nil {
			return err
		}
		p.at = skip(p.text, p.at)
		more = op != Not && p.at < len(p.text) && p.text[p.at] == '('
	}
	p.close(at)
	return p.closing(opened)
}

// plainComparison reads a comparison of two leaves from its operator at i. If it is anything else
// it reads nothing.
func (p *parser) plainComparison(i int) bool {
	text := p.text
	if i+2 > len(text) || p.mixedTypes {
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
	at := len(p.nodes)
	p.nodes = append(p.nodes, newNode(op, at+3))
	i, ok := p.plainLeaf(skip(text, i))
	if ok {
		i, ok = p.plainLeaf(skip(text, i))
	}
	if i = skip(text, i); !ok || i == len(text) || text[i] != ')' {
		p.nodes = p.nodes[:at]
		return false
	}
	p.at = i + 1
	return true
}

// plainLeaf adds the number or declared variable at i, and returns its end.
func (p *parser) plainLeaf(i int) (end int, ok bool) {
	text := p.text
	if i == len(text) || class[text[i]] != letter {
		return p.constant(i)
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
	return end, endsWord(text, end)
}

package vnnlib

import (
	"context"
	"slices"
	"strings"
	"unsafe"

	"github.com/alecthomas/participle/v2/lexer"
)

// The limits. The competition's largest file has 124 MB, and its queries nest about 10 deep.
const (
	maxText      = 512 << 20 // keeps an offset within 32 bits
	maxDepth     = 500       // parentheses within each other; all walks over a query recurse
	maxTokens    = 250_000   // in a comparison or declaration; the grammar needs about 1 kB for each
	maxVariables = 1 << 24   // inputs, and likewise outputs
	// A few lines of let or define-fun can stand for a formula of any size. Writing those out may take
	// maxExpansion steps more than the tokens themselves need.
	maxExpansion, stepsPerToken = 1 << 21, 8
)

// Parse reads a query of either version from UTF-8 text. The query keeps the text. A fault in it
// is returned as an *Error that cites file. If ctx ends first, its error is returned. A query that
// would pass the Go runtime's memory limit is refused with an error that matches errors.ErrUnsupported.
func Parse(ctx context.Context, file, text string) (*Query, error) {
	return parse(ctx, file, text, true)
}

type parser struct {
	*Query
	ctx context.Context
	cursor
	steps uint
	scope
	ownNames
	allowance      int // the steps that are left for expanding
	statementStart int
	termStart      int    // unless 0, the offset of a last assertion whose comparison stays as it is; see WithTerm
	comparison     int    // the node of the comparison being read
	elementType    string // the type that all its variables share, once it has one
	// recent remembers short literals, which some files repeat millions of times.
	recent [64]struct {
		text  uint64
		index int
	}
}

func parse(ctx context.Context, file, text string, fast bool) (*Query, error) {
	return newParser(ctx, file, text).parse(fast)
}

func newParser(ctx context.Context, file, text string) *parser {
	return &parser{Query: &Query{Version: 1, file: file, source: text}, ctx: ctx, cursor: cursor{text: text}, allowance: maxExpansion}
}

func (p *parser) parse(fast bool) (*Query, error) {
	text := p.text
	if len(text) >= maxText {
		return nil, p.errorf(0, "the query is larger than the limit of %d MiB", maxText>>20)
	}
	forms := min(strings.Count(text, "("), len(text)/8)
	if err := p.afford(3 * forms * int(unsafe.Sizeof(node(0)))); err != nil {
		return nil, err
	}
	p.nodes = make([]node, 0, 3*forms)
	p.literals = make([]literal, 0, min(forms, 1<<18))
	p.assertions = make([]assertion, 0, min(forms/2, 1<<13))
	for first := true; ; first = false {
		if p.at = skip(text, p.at); p.at == len(text) {
			break
		}
		p.statementStart = p.at
		done, err := false, p.poll()
		if fast && err == nil {
			done, err = p.plainStatement(first)
		}
		if !done && err == nil {
			err = p.statement(first)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.finish(); err != nil {
		return nil, err
	}
	return p.Query, nil
}

// poll looks at the context and at the memory now and then.
func (p *parser) poll() error {
	if p.steps++; p.steps%1024 != 1 {
		return nil
	}
	if err := p.ctx.Err(); err != nil {
		return err
	}
	return p.reserve()
}

func (p *parser) tooDeep(offset int) error {
	return p.errorf(offset, "parentheses are nested deeper than the limit of %d", maxDepth)
}

// statement reads one statement through the grammar.
func (p *parser) statement(first bool) error {
	start := p.at
	s, err := parseForm(p, statementGrammar(), 0, aStatement)
	switch {
	case err != nil:
		return err
	case s.Assert != nil:
		formula, err := p.elaborate(s.Assert, nil, formulaKind)
		if err == nil && p.deferring {
			p.deferred = append(p.deferred, deferredAssertion{formula, start})
		} else if err == nil {
			err = p.assert(formula, start)
		}
		return err
	case s.Scalar != nil:
		return p.declareScalar(*s.Scalar, s.Sort == "Int")
	case s.Definition != nil:
		return p.define(s.Definition)
	case s.Network != nil:
		return p.declareNetwork(s.Network)
	case s.Version != nil:
		if !first {
			return p.errorf(start, "vnnlib-version must be the first statement")
		}
		if !isKnownVersion(s.Version.Value) {
			return p.errorf(s.Version.Pos.Offset, "unknown version %s, expected 1.0 or 2.0", clip(s.Version.Value))
		}
		p.Version = int(s.Version.Value[0] - '0')
	}
	return nil
}

func (p *parser) assert(formula *tree, offset int) error {
	p.assertions = append(p.assertions, assertion{int32(len(p.nodes)), int32(offset)})
	return p.emit(formula, offset, 1)
}

// isKnownVersion accepts any minor version of 2, since those only add to the language.
func isKnownVersion(version string) bool {
	minor, isSecond := strings.CutPrefix(version, "2.")
	_, end := scanDigits(minor, 0)
	return version == "1.0" || isSecond && end > 0 && end == len(minor)
}

// open starts an expression, which close ends after its operands.
func (p *parser) open(op Op) int {
	p.nodes = append(p.nodes, newNode(op, 0))
	return len(p.nodes) - 1
}

func (p *parser) close(at int) { p.nodes[at] = newNode(p.nodes[at].op(), len(p.nodes)) }

func opNamed(name string) Op {
	if name == "=" {
		return Equal
	}
	return Op(slices.Index(opNames[:], name))
}

// constant reads the number at start, if there is one, and returns the index of its literal and its end.
func (p *parser) constant(start int) (index, end int, ok bool) {
	var short uint64
	for end = start; end < start+8 && !endsWord(p.text, end); end++ {
		short = short<<8 | uint64(p.text[end])
	}
	slot := &p.recent[short*0x9e3779b97f4a7c15>>58]
	isShort := end < start+8 && start < end && p.text[start] != 0
	if isShort && slot.text == short {
		return slot.index, end, true
	}
	l, end, ok := scanNumber(p.text, start)
	if !ok || !endsWord(p.text, end) {
		return 0, end, false
	}
	if isShort {
		slot.text, slot.index = short, len(p.literals)
	}
	p.literals = append(p.literals, l)
	return len(p.literals) - 1, end, true
}

// natural reads a size or an index.
func (p *parser) natural(token lexer.Token) (int, error) {
	value, end := scanDigits(token.Value, 0)
	if end < len(token.Value) {
		return 0, p.errorf(token.Pos.Offset, "unexpected %q, expected an integer from 0 up", clip(token.Value))
	}
	return value, nil
}

package vnnlib

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/alecthomas/participle/v2"
	"github.com/alecthomas/participle/v2/lexer"
)

// This is the grammar of both versions of VNN-LIB. One token of lookahead decides every choice.

type statement struct {
	Pos        lexer.Position
	Assert     *expression  `parser:"'(' ( 'assert' @@"`
	Scalar     *lexer.Token `parser:"    | ( 'declare-const' @Name | 'declare-fun' @Name '(' ')' )"`
	Sort       string       `parser:"      @( 'Real' | 'Int' )"`
	Definition *definition  `parser:"    | 'define-fun' @@"`
	Version    *lexer.Token `parser:"    | 'vnnlib-version' '<'? @Number '>'?"`
	Network    *network     `parser:"    | 'declare-network' @@"`
	Skipped    []expression `parser:"    | ( 'set-logic' | 'set-info' | 'set-option' | 'check-sat' | 'get-model' | 'get-value' | 'exit' ) @@* ) ')'"`
}

type definition struct {
	Name       lexer.Token `parser:"@Name"`
	Parameters []parameter `parser:"'(' @@* ')'"`
	Sort       string      `parser:"@( 'Real' | 'Int' | 'Bool' )"`
	Body       expression  `parser:"@@"`
}

type parameter struct {
	Name lexer.Token `parser:"'(' @Name"`
	Sort string      `parser:"@( 'Real' | 'Int' | 'Bool' ) ')'"`
}

type network struct {
	Name    lexer.Token `parser:"@Name"`
	Clauses []clause    `parser:"@@*"`
}

type clause struct {
	Relation *lexer.Token `parser:"'(' ( @( 'equal-to' | 'isomorphic-to' )"`
	Other    *lexer.Token `parser:"      @Name"`
	Role     *lexer.Token `parser:"    | @( 'declare-input' | 'declare-hidden' | 'declare-output' )"`
	Tensor   *tensor      `parser:"      @@ ) ')'"`
}

type tensor struct {
	Name        lexer.Token  `parser:"@Name"`
	Type        lexer.Token  `parser:"@Name"`
	Shape       []integer    `parser:"'[' ( @@ ( ',' @@ )* )? ']'"`
	Node        *lexer.Token `parser:"@String?"`
	Initialized bool         `parser:"@'initialized'?"`
}

type integer struct {
	Token lexer.Token `parser:"@Number"`
}

// expression is a term or a formula. The operators are listed in signatures.
type expression struct {
	Pos   lexer.Position
	Atom  *lexer.Token `parser:"  @( Name | Number | String | Other )"`
	Index []integer    `parser:"  ( '[' @@ ( ',' @@ )* ']' )?"`
	List  []expression `parser:"| '(' @@*"`
	Close lexer.Token  `parser:"  @')'"`
}

// word is the text of an atom without an index, and otherwise empty.
func (e *expression) word() string {
	if e.Atom == nil || len(e.Index) > 0 {
		return ""
	}
	return e.Atom.Value
}

// first is the text of the first token.
func (e *expression) first() string {
	if e.Atom == nil {
		return "("
	}
	return e.Atom.Value
}

// The parsers are built on first use: most files never leave the fast path.
var (
	statementGrammar = sync.OnceValue(buildGrammar[statement])
	formulaGrammar   = sync.OnceValue(buildGrammar[expression])
)

func buildGrammar[T any]() *participle.Parser[T] {
	return participle.MustBuild[T](participle.Lexer(tokenTypes{}), participle.UseLookahead(0))
}

// parseForm parses the next form of p's text, which lies within depth parentheses.
func parseForm[T any](p *parser, grammar *participle.Parser[T], depth int, what string) (*T, error) {
	form, err := lexer.Upgrade(&tokens{p: p, base: depth})
	if err != nil {
		return nil, err
	}
	first := form.MakeCheckpoint()
	parsed, err := grammar.ParseFromLexer(form)
	if err != nil {
		form.LoadCheckpoint(first)
		return nil, p.syntaxError(err, form, what)
	}
	return parsed, nil
}

// syntaxError rewords participle's complaint about a form that should have been what.
func (p *parser) syntaxError(err error, form *lexer.PeekingLexer, what string) error {
	start := form.Peek().Pos.Offset
	unexpected, ok := errors.AsType[*participle.UnexpectedTokenError](err)
	if !ok {
		return p.errorf(start, "expected %s: %v", what, err)
	}
	token := unexpected.Unexpected
	if token.Pos.Offset > start {
		what = expectation(unexpected.Message(), what)
	}
	return p.unexpected(token, what)
}

// unexpected is the error for a token that stands where what should.
func (p *parser) unexpected(token lexer.Token, what string) error {
	decimal := regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	if token.Type != numberToken && decimal.MatchString(token.Value[:min(len(token.Value), 2*maxLiteral)]) {
		return p.errorf(token.Pos.Offset, "the number %s is past the limit of %d characters or an exponent of %d", clip(token.Value), maxLiteral, maxExponent)
	}
	if token.EOF() {
		return p.errorf(token.Pos.Offset, "the file ends where %s is expected", what)
	}
	return p.errorf(token.Pos.Offset, "unexpected %s, expected %s", strconv.Quote(clip(token.Value)), what)
}

const aStatement = "a statement such as (assert ...)"

// expectation puts into words the start of the rule that participle says it expected.
func expectation(message, otherwise string) string {
	rule := message[strings.LastIndex(message, "(expected ")+1:]
	first := regexp.MustCompile(`^expected \(*("[^"]+"|<?\w+>?)`).FindStringSubmatch(rule)
	if first == nil {
		return otherwise
	}
	words := map[string]string{
		"Expression": anyKind.String(), "Integer": "an integer", `"Real"`: "a sort such as Real or Int",
		"Network": "a name", "Tensor": "a name", "Definition": "a name", "<name>": "a name", "<number>": "a number",
		`"assert"`:   "assert, declare-const, declare-fun, define-fun, declare-network or vnnlib-version",
		`"equal-to"`: "declare-input, declare-hidden, declare-output, equal-to or isomorphic-to",
	}
	if text, ok := words[first[1]]; ok {
		return text
	}
	return first[1]
}

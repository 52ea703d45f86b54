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

// The grammar of both versions. One token decides every choice.

type statement struct {
	Pos     lexer.Position
	Assert  *formula     `parser:"'(' ( 'assert' @@"`
	Scalar  *lexer.Token `parser:"    | ( 'declare-const' @Name | 'declare-fun' @Name '(' ')' ) 'Real'"`
	Version *lexer.Token `parser:"    | 'vnnlib-version' '<'? @Number '>'?"`
	Network *network     `parser:"    | 'declare-network' @@"`
	Command bool         `parser:"    | @( 'set-logic' Name | 'check-sat' | 'get-model' | 'exit' ) ) ')'"`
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

type formula struct {
	Connective string    `parser:"'(' ( @( 'and' | 'or' )"`
	Operands   []formula `parser:"      @@ @@*"`
	Negated    *formula  `parser:"    | 'not' @@"`
	Prefix     string    `parser:"    | @( '<=' | '<' | '>=' | '>' | '==' | '=' | '!=' | 'distinct' )"`
	Sides      []term    `parser:"      @@ @@"`
	Left       *term     `parser:"    | @@"`
	Infix      string    `parser:"      @( '<=' | '<' | '>=' | '>' | '==' | '=' | '!=' )"`
	Right      *term     `parser:"      @@ ) ')'"`
}

type term struct {
	Number   *lexer.Token `parser:"  @Number"`
	Name     *lexer.Token `parser:"| @Name"`
	Index    []integer    `parser:"  ( '[' @@ ( ',' @@ )* ']' )?"`
	Operator string       `parser:"| '(' ( @( '+' | '-' | '*' )"`
	Operands []term       `parser:"        @@ @@*"`
	Abs      *term        `parser:"      | 'abs' @@ ) ')'"`
}

// The parsers are built on first use: most files never leave the fast path.
var (
	statementGrammar = sync.OnceValue(buildGrammar[statement])
	formulaGrammar   = sync.OnceValue(buildGrammar[formula])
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
	if what == aComparison { // (xor ...) is more likely an unknown operator than the start of an infix comparison
		for previous := *form.Next(); !previous.EOF(); previous = *form.Next() {
			if *form.Peek() == token && previous.Type == nameToken && !token.EOF() {
				token, what = previous, aFormulaHead
				break
			}
		}
	}
	decimal := regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	if token.Type != numberToken && decimal.MatchString(token.Value[:min(len(token.Value), 2*maxLiteral)]) {
		return p.errorf(token.Pos.Offset, "the number %s is past the limit of %d characters or an exponent of %d", clip(token.Value), maxLiteral, maxExponent)
	}
	if token.EOF() {
		return p.errorf(token.Pos.Offset, "the file ends where %s is expected", what)
	}
	return p.errorf(token.Pos.Offset, "unexpected %s, expected %s", strconv.Quote(clip(token.Value)), what)
}

const (
	aStatement   = "a statement such as (assert ...)"
	aFormula     = "a formula such as (<= ...) or (and ...)"
	aFormulaHead = "and, or, not or a comparison"
	aComparison  = "a comparison"
)

// expectation puts into words the start of the rule that participle says it expected.
func expectation(message, otherwise string) string {
	rule := message[strings.LastIndex(message, "(expected ")+1:]
	first := regexp.MustCompile(`^expected \(*("[^"]+"|<?\w+>?)`).FindStringSubmatch(rule)
	if first == nil {
		return otherwise
	}
	words := map[string]string{
		"Formula": aFormula, "Term": "a number, a variable, or a term with +, -, * or abs", "Integer": "an integer",
		"Network": "a name", "Tensor": "a name", "<name>": "a name", "<number>": "a number",
		`"assert"`:   "assert, declare-const, declare-fun, declare-network or vnnlib-version",
		`"equal-to"`: "declare-input, declare-hidden, declare-output, equal-to or isomorphic-to",
		`"and"`:      aFormulaHead, `"<="`: aComparison, `"+"`: "+, -, * or abs",
	}
	if text, ok := words[first[1]]; ok {
		return text
	}
	return first[1]
}

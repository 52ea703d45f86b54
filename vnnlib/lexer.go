package vnnlib

import (
	"io"
	"strings"
	"unicode/utf8"

	"github.com/alecthomas/participle/v2/lexer"
)

const (
	numberToken lexer.TokenType = iota + 1
	nameToken
	stringToken
	punctuationToken
	otherToken // an operator, or text that is no token
)

// class sorts bytes for the lexer and the fast path.
var class = func() (table [256]uint8) {
	for _, c := range " \t\n\r\f\v" {
		table[c] = blank
	}
	for _, c := range `()[],;"<>=!` {
		table[c] = delimiter
	}
	for c := 'a'; c <= 'z'; c++ {
		table[c], table[c-'a'+'A'] = letter, letter
	}
	for _, c := range "0123456789_-" {
		table[c] = nameTail
	}
	return table
}()

const (
	blank = iota + 1
	delimiter
	letter
	nameTail
)

// skip returns the offset of the first token at or after i.
func skip(text string, i int) int {
	for i < len(text) {
		switch c := text[i]; {
		case class[c] == blank:
			i++
		case c == ';':
			for i < len(text) && text[i] != '\n' && text[i] != '\r' {
				i++
			}
		default:
			return i
		}
	}
	return i
}

// endsWord says whether a name or number may end before text[i].
func endsWord(text string, i int) bool {
	return i >= len(text) || class[text[i]] == blank || class[text[i]] == delimiter
}

// scanName returns the end of the name at text[i:], which is i if there is none.
func scanName(text string, i int) int {
	if i < len(text) && class[text[i]] == letter {
		for i++; i < len(text) && class[text[i]] >= letter; {
			i++
		}
	}
	return i
}

// scanToken returns the type and the end of the token that starts at i.
func scanToken(text string, i int) (lexer.TokenType, int) {
	switch c := text[i]; {
	case c == '"':
		end := i + 1
		for ; end < len(text) && text[end] != '\n'; end++ {
			if text[end] == '"' {
				return stringToken, end + 1
			}
			if text[end] == '\\' {
				end++
			}
		}
		return otherToken, min(end, len(text))
	case c == '|':
		if length := strings.IndexByte(text[i+1:], '|'); length >= 0 {
			return nameToken, i + length + 2
		}
	case strings.IndexByte("<>=!", c) >= 0:
		if strings.HasPrefix(text[i+1:], "=") || strings.HasPrefix(text[i:], "=>") {
			i++
		}
		return otherToken, i + 1
	case class[c] == delimiter:
		return punctuationToken, i + 1
	}
	if _, end, ok := scanNumber(text, i); ok && endsWord(text, end) {
		return numberToken, end
	}
	kind := otherToken
	if class[text[i]] == letter || strings.IndexByte("_?$@.", text[i]) >= 0 && i+1 < len(text) && text[i+1]-'0' > 9 {
		kind = nameToken
	}
	// Solvers print names such as a!1.
	for !endsWord(text, i) || kind == nameToken && i+1 < len(text) && text[i] == '!' && text[i+1] != '=' {
		i++
	}
	return kind, i
}

// startsOperator says whether text[i], which follows a parenthesis, is +, - or *. An operand may
// follow with no space, as in (-Y[0]) and (+1.0 Y[0]). But -1.0 is always a number, and so is the
// +1.0 of the infix (+1.0 <= Y[0]).
func startsOperator(text string, i int) bool {
	if i == len(text) || strings.IndexByte("+-*", text[i]) < 0 {
		return false
	}
	if endsWord(text, i+1) || text[i] == '*' {
		return true
	}
	_, end, isNumber := scanNumber(text, i)
	if !isNumber || text[i] == '-' {
		return !isNumber
	}
	next := skip(text, end)
	return next == len(text) || strings.IndexByte("<>=!", text[next]) < 0
}

// cursor is a place in a text.
type cursor struct {
	text string
	at   int // the offset of what is not yet read
}

// next reads a token. Its position holds only the offset; lines are counted when an error needs them.
func (c *cursor) next() lexer.Token {
	start := skip(c.text, c.at)
	kind, end := lexer.EOF, start
	if start < len(c.text) {
		kind, end = scanToken(c.text, start)
	}
	c.at = end
	return lexer.Token{Type: kind, Value: c.text[start:end], Pos: lexer.Position{Offset: start}}
}

// tokens feeds the grammar one token or one parenthesised form, and then ends.
type tokens struct {
	p            *parser
	count, depth int
	base         int  // the nesting around the form
	opened       bool // the last token was an opening parenthesis
}

// Next implements lexer.Lexer.
func (t *tokens) Next() (lexer.Token, error) {
	p := t.p
	if t.count > 0 && t.depth <= 0 {
		return lexer.EOFToken(lexer.Position{Offset: p.at}), nil
	}
	token := p.next()
	start := token.Pos.Offset
	if t.opened && startsOperator(p.text, start) {
		p.at = start + 1
		token.Type, token.Value = otherToken, p.text[start:p.at]
	}
	p.allowance += stepsPerToken
	t.opened = token.Value == "("
	switch token.Value {
	case "(":
		t.depth++
	case ")":
		t.depth--
	}
	if t.count++; t.count > maxTokens {
		return lexer.Token{}, p.errorf(start, "a comparison or declaration is longer than the limit of %d tokens", maxTokens)
	}
	if t.base+t.depth > maxDepth {
		return lexer.Token{}, p.tooDeep(start)
	}
	return token, p.poll()
}

// tokenTypes tells participle the names of the tokens.
type tokenTypes struct{}

// Symbols implements lexer.Definition.
func (tokenTypes) Symbols() map[string]lexer.TokenType {
	return map[string]lexer.TokenType{
		"EOF": lexer.EOF, "Number": numberToken, "Name": nameToken, "String": stringToken,
		"Punctuation": punctuationToken, "Other": otherToken,
	}
}

// Lex implements lexer.Definition. The parser hands over its tokens itself, a form at a time.
func (tokenTypes) Lex(string, io.Reader) (lexer.Lexer, error) { return nil, io.ErrNoProgress }

// clip shortens text for a message.
func clip(text string) string {
	const most = 40
	if utf8.RuneCountInString(text) <= most {
		return text
	}
	return string([]rune(text[:min(len(text), 4*most)])[:most]) + "..."
}

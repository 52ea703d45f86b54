package vnnlib

import "strings"

// Text is the text of the query.
func (q *Query) Text() string { return q.source }

// Rewritten returns the text of the query with other formulas in some assertions. If replace reports true for an assertion, the
// formula that it returns takes that one's place, and an empty one removes the assertion. All else stays as it is written.
func (q *Query) Rewritten(replace func(Expr) (formula string, replaced bool)) string {
	var text strings.Builder
	copied := 0
	for _, a := range q.assertions {
		formula, replaced := replace(Expr{q, a.root})
		if !replaced {
			continue
		}
		text.WriteString(q.source[copied:a.offset])
		if copied = endOfStatement(q.source, int(a.offset)); formula != "" {
			text.WriteString("(assert " + formula + ")")
		}
	}
	return text.String() + q.source[copied:]
}

// endOfStatement finds the end of a statement that has been parsed.
func endOfStatement(text string, at int) int {
	for depth := 0; ; at = skip(text, at) {
		switch text[at] {
		case '(':
			depth++
		case ')':
			depth--
		}
		if _, at = scanToken(text, at); depth == 0 {
			return at
		}
	}
}

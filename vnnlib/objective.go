package vnnlib

import (
	"context"
	"errors"
	"strings"
)

// WithTerm parses a term in the variables of a query. It returns the term with a new query, to which it belongs, and
// which has the same declarations and assertions. A fault in the term is returned as an *Error that cites name.
func (q *Query) WithTerm(ctx context.Context, name, text string) (*Query, Expr, error) {
	// The term is read as the side of one more assertion, so that it may be whatever a side may be.
	const before, after = "\n(assert (>=\n", "\n0.0))"
	refuse := func(message string) (*Query, Expr, error) { return nil, Expr{}, &Error{name, 1, 1, message} }
	if strings.TrimSpace(text) == "" {
		return refuse("expected a term")
	}
	head := q.source + before
	p := newParser(ctx, q.file, head+text+after)
	p.termStart = len(q.source)
	extended, err := p.parse(true)
	if fault, ok := errors.AsType[*Error](err); ok {
		first, _ := (&Query{source: head}).position(len(head))
		if line := fault.Line - first + 1; 1 <= line && line <= 1+strings.Count(text, "\n") {
			return nil, Expr{}, &Error{name, line, fault.Column, fault.Message}
		}
		return refuse("expected one whole term, such as Y_0 or (- Y_0 Y_1)")
	}
	if err != nil {
		return nil, Expr{}, err
	}
	last := len(extended.assertions) - 1
	if last != len(q.assertions) {
		return refuse("expected one term, and no statement")
	}
	comparison := Expr{extended, extended.assertions[last].root}
	if comparison.Op() != GreaterEq {
		return refuse("expected one whole term, such as Y_0 or (- Y_0 Y_1)")
	}
	if extended.inputs > q.inputs {
		return refuse("no assertion says anything of " + extended.Name(Input, q.inputs))
	}
	term, _ := comparison.Sides()
	extended.assertions = extended.assertions[:last]
	return extended, term, nil
}

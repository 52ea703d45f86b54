package main

import "fmt"

// dialect says how a language such as Go or C writes the steps of a kernel.
type dialect struct {
	define, assign string // the formats of the two statements: for a step's number, or a place, and then a value
	forms          map[opcode]string
	place          func(place) string
	constant       func(float64) string
}

// steps writes a statement for each step of k.
func (t *text) steps(k *kernel, d dialect) {
	for id, s := range k.steps {
		args := make([]any, len(s.args))
		for i, a := range s.args {
			args[i] = fmt.Sprint("t", a)
		}
		switch s.op {
		case opLoad:
			t.line(d.define, id, d.place(s.at))
		case opStore:
			t.line(d.assign, d.place(s.at), args[0])
		case opConst:
			t.line(d.define, id, d.constant(s.constant))
		default:
			t.line(d.define, id, fmt.Sprintf(d.forms[s.op], args...))
		}
	}
}

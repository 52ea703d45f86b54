package vnnlib

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// WriteWitness writes an assignment to all variables in the format of the query's version. Each
// value reads back as the same float64.
func (q *Query) WriteWitness(w io.Writer, inputs, outputs []float64) error {
	if len(inputs) != q.inputs || len(outputs) != q.outputs {
		return fmt.Errorf("the query has %d inputs and %d outputs, not %d and %d", q.inputs, q.outputs, len(inputs), len(outputs))
	}
	text := make([]byte, 0, 32*(len(inputs)+len(outputs)))
	opening := "(("
	for _, t := range q.witnessOrder() {
		values := outputs
		if t.op == Input {
			values = inputs
		}
		if q.Version == 2 {
			text = append(text, t.header()+"\n"...)
		}
		for i, v := range values[t.First : t.First+t.Len()] {
			if q.Version == 2 {
				text = append(appendValue(text, v, t.Type), '\n')
				continue
			}
			if text = append(append(text, opening...), t.Name...); len(t.Shape) > 0 {
				text = strconv.AppendInt(append(text, '_'), int64(i), 10)
			}
			text = append(text, ' ')
			text, opening = append(appendValue(text, v, t.Type), ')'), "\n ("
		}
	}
	if q.Version == 1 {
		text = append(text, ")\n"...)
	}
	_, err := w.Write(text)
	return err
}

// appendValue writes no exponent, which VNN-LIB's numbers do not have.
func appendValue(text []byte, v float64, elementType string) []byte {
	start := len(text)
	text = strconv.AppendFloat(text, v, 'f', -1, 64)
	whole := !slices.Contains(text[start:], '.') && v-v == 0
	if whole && elementType != "bool" && !strings.Contains(elementType, "int") {
		text = append(text, ".0"...)
	}
	return text
}

// witnessOrder lists the tensors as a witness does.
func (q *Query) witnessOrder() []declared {
	var order []declared
	for _, net := range q.Networks {
		for _, t := range net.Inputs {
			order = append(order, declared{t, Input})
		}
		for _, t := range slices.Concat(net.Hidden, net.Outputs) {
			order = append(order, declared{t, Output})
		}
	}
	for _, t := range q.Free {
		order = append(order, declared{t, Input})
	}
	return order
}

// ParseWitness reads the inputs from an assignment in the format of the query's version, which
// may follow the word "sat". The outputs written there are checked for their form only. A fault
// is returned as an *Error that cites file.
func (q *Query) ParseWitness(file, text string) (inputs []float64, err error) {
	r := &witnessReader{Query: &Query{file: file, source: text}, cursor: cursor{text: text}}
	if r.word() != "sat" {
		r.at = 0
	}
	if q.Version == 1 {
		inputs, err = r.pairs(q.inputs-len(q.Free), q.Free)
	} else {
		inputs, err = r.tensors(q.witnessOrder())
	}
	if err == nil && r.word() != "" {
		err = r.unexpected("the end of the witness")
	}
	if err != nil {
		return nil, err
	}
	return inputs, nil
}

type witnessReader struct {
	*Query // holds only the witness's file and text, to locate errors
	cursor
	start int // of the last token
}

// word returns the next token, or "" at the end.
func (r *witnessReader) word() string {
	token := r.next()
	r.start = token.Pos.Offset
	return token.Value
}

func (r *witnessReader) unexpected(expected string) error {
	if r.start == len(r.text) {
		return r.errorf(r.start, "the witness ends where %s is expected", expected)
	}
	return r.errorf(r.start, "unexpected %q, expected %s", clip(r.text[r.start:r.at]), expected)
}

func (r *witnessReader) number() (float64, error) {
	v, err := strconv.ParseFloat(r.word(), 64)
	if err != nil {
		return 0, r.unexpected("a number")
	}
	return v, nil
}

// pairs reads ((X_0 v) ... (Y_0 v) ...), with the free variables last.
func (r *witnessReader) pairs(want int, free []Tensor) ([]float64, error) {
	if r.word() != "(" {
		return nil, r.unexpected(`"(" to open a VNN-LIB 1.0 witness`)
	}
	var values [2][]float64
	for token := r.word(); token != ")"; token = r.word() {
		if token != "(" {
			return nil, r.unexpected(`"(" or ")"`)
		}
		name := r.word()
		op, index, end := scanScalar(name, 0)
		if k := len(values[Input]) - want; k >= 0 && k < len(free) && name == free[k].Name {
			op = Input
		} else if end == 0 || op == Input && len(free) > 0 && k >= 0 || index != len(values[op]) {
			return nil, r.unexpected(fmt.Sprintf("X_%d or Y_%d", len(values[Input]), len(values[Output])))
		}
		v, err := r.number()
		if err != nil {
			return nil, err
		}
		values[op] = append(values[op], v)
		if r.word() != ")" {
			return nil, r.unexpected(`")"`)
		}
	}
	if want += len(free); len(values[Input]) != want {
		return nil, r.errorf(r.start, "the witness has %d inputs, expected %d", len(values[Input]), want)
	}
	return values[Input], nil
}

// tensors reads, for each tensor, NAME TYPE [SHAPE] and its values.
func (r *witnessReader) tensors(order []declared) ([]float64, error) {
	var inputs []float64
	for _, t := range order {
		header := strconv.Quote(t.header())
		if r.word() != t.Name {
			return nil, r.unexpected(header)
		}
		if written := strings.ToLower(r.word()); written != t.Type && (written != "real" || !strings.Contains(t.Type, "float")) {
			return nil, r.unexpected("the type in " + header)
		}
		for shape := list(t.Shape); shape != ""; {
			token := r.word()
			if token == "" || !strings.HasPrefix(shape, token) || token[0]-'0' <= 9 && !endsWord(shape, len(token)) {
				return nil, r.unexpected("the shape in " + header)
			}
			shape = shape[len(token):]
		}
		for range t.Len() {
			v, err := r.number()
			if err != nil {
				return nil, err
			}
			if t.op == Input {
				inputs = append(inputs, v)
			}
		}
	}
	return inputs, nil
}

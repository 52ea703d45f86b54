package match

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// form is a linear expression in the values of the joint graph. Each of its numbers is known only to lie in a
// ball, and may differ from one input to the next.
type form struct {
	terms    []term
	constant ball
}

type term struct {
	value graph.Value
	coef  ball
}

func formOf(v graph.Value, coef ball) form { return form{terms: []term{{v, coef}}} }

// plus returns f + k·g.
func (f form) plus(k ball, g form) form {
	f.terms, f.constant = slices.Clip(f.terms), f.constant.plus(k.times(g.constant))
	for _, t := range g.terms {
		f.terms = append(f.terms, term{t.value, k.times(t.coef)})
	}
	return f
}

func (f form) isZero() bool { return len(f.terms) == 0 && f.constant == ball{} }

// sum is a form in the course of back-substitution. It gives up its terms from the last value to the first, so
// that all that can cancel on a value has done so when its turn comes.
type sum struct {
	constant ball
	coefs    []ball // by value
	listed   []bool
	values   []graph.Value // those that are listed, in ascending order
}

func (s *sum) add(v graph.Value, coef ball) {
	if !s.listed[v] {
		at, _ := slices.BinarySearch(s.values, v)
		s.listed[v], s.values = true, slices.Insert(s.values, at, v)
	}
	s.coefs[v] = s.coefs[v].plus(coef)
}

func (s *sum) addForm(k ball, f form) {
	s.constant = s.constant.plus(k.times(f.constant))
	for _, t := range f.terms {
		s.add(t.value, k.times(t.coef))
	}
}

func (s *sum) addRun(k ball, r graph.Run) {
	for i, w := range r.Weights {
		if w != 0 {
			s.add(r.Cols[i], k.times(exactly(w)))
		}
	}
}

// last is the value that comes next, or -1 if none is left.
func (s *sum) last() graph.Value {
	if len(s.values) == 0 {
		return -1
	}
	return s.values[len(s.values)-1]
}

func (s *sum) pop() term {
	t := term{s.last(), s.coefs[s.last()]}
	s.values, s.coefs[t.value], s.listed[t.value] = s.values[:len(s.values)-1], ball{}, false
	return t
}

package prepare

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// functions has the operations of one argument.
var functions = map[Op]relax.Kind{Step: relax.Step, Reciprocal: relax.Reciprocal}

// shape is what derived variables must have in common to be computed by the same layers.
type shape struct {
	depth, arity    int
	op              Op
	square, inexact bool
}

// deriveAll adds the layers that compute the derived variables. The time of every later step grows with the square of
// the layers, so variables of one shape share theirs.
func (j *Joined) deriveAll(all []Derivation) error {
	var shapes []shape
	var groups [][]int
	groupOf := map[shape]int{}
	for i, d := range all {
		s, err := j.shapeOf(d, shapes)
		if err != nil {
			return fmt.Errorf("derived variable %d: %w", i, err)
		}
		shapes, j.Values[Derived] = append(shapes, s), append(j.Values[Derived], pending)
		if g, known := groupOf[s]; known {
			groups[g] = append(groups[g], i)
		} else {
			groupOf[s], groups = len(groups), append(groups, []int{i})
		}
	}
	if len(groups) < len(all) {
		slices.SortStableFunc(groups, func(a, b []int) int { return shapes[a[0]].depth - shapes[b[0]].depth })
	}
	for _, group := range groups {
		if s := shapes[group[0]]; s.op != Derivative {
			j.derive(all, group, s)
		} else if err := j.differentiate(all, group); err != nil {
			return err
		}
	}
	return nil
}

// shapeOf checks a derivation, given the shapes of those before it.
func (j *Joined) shapeOf(d Derivation, earlier []shape) (shape, error) {
	if len(d.Args) == 0 || d.Op > Reciprocal || d.Op >= Step && len(d.Args) > 1 {
		return shape{}, errors.New("it needs a known operation and its arguments")
	}
	s := shape{arity: len(d.Args), op: d.Op}
	for _, l := range d.Args {
		if err := j.check(l); err != nil {
			return shape{}, err
		}
		s.inexact = s.inexact || l.Err > 0
		for _, t := range l.Terms {
			if t.Var.Kind == Derived {
				s.depth = max(s.depth, earlier[t.Var.Index].depth+1)
			}
		}
	}
	s.square = d.Op == Product && len(d.Args) == 2 && (!s.inexact || d.Square) && reflect.DeepEqual(d.Args[0], d.Args[1])
	return s, nil
}

// derive adds the layers for a group of derived variables of one shape. Each layer lists the first
// operand of every variable, then the second, and so on.
func (j *Joined) derive(all []Derivation, group []int, s shape) {
	args := &graph.Affine{}
	for k := range s.arity {
		for _, i := range group {
			l, row := all[i].Args[k], int32(args.Len())
			args.Bias = append(args.Bias, l.Const)
			args.BiasErr = append(args.BiasErr, 2*l.Err*math.Abs(l.Const))
			args.WeightErr = max(args.WeightErr, l.Err)
			for _, t := range l.Terms {
				args.Entries = append(args.Entries, graph.Entry{Row: row, Col: j.Value(t.Var), W: t.Coef})
			}
		}
	}
	values, width := j.Add(args), len(group)
	if s.square {
		values = j.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: values[:width]})
	}
	if kind, isFunction := functions[s.op]; isFunction {
		values = j.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: values})
	}
	for len(values) > width {
		n := len(values) / width / 2 * width
		values = append(j.pairUp(s.op, values[:n], values[n:2*n]), values[2*n:]...)
	}
	for k, i := range group {
		j.Values[Derived][i] = values[k]
	}
}

// pairUp applies op to each pair. The larger of a and b is b + relu(a-b).
func (j *Joined) pairUp(op Op, a, b []graph.Value) []graph.Value {
	if op == Product {
		return j.Add(&graph.Product{A: a, B: b})
	}
	difference := j.Add(graph.Sum([]float64{1, -1}, a, b))
	excess := j.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: difference})
	if op == Max {
		return j.Add(graph.Sum([]float64{1, 1}, b, excess))
	}
	return j.Add(graph.Sum([]float64{1, -1}, a, excess))
}

package prepare

import (
	"errors"
	"math"
	"reflect"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/relax"
)

// derive adds the layers that compute a derived variable.
func (j *Joined) derive(d Derivation) error {
	if len(d.Args) == 0 || d.Op > Max {
		return errors.New("it needs a known operation and an argument")
	}
	args := &graph.Affine{}
	for i, l := range d.Args {
		if err := j.check(l); err != nil {
			return err
		}
		args.Bias = append(args.Bias, l.Const)
		args.BiasErr = append(args.BiasErr, 2*l.Err*math.Abs(l.Const))
		args.WeightErr = max(args.WeightErr, l.Err)
		for _, t := range l.Terms {
			args.Entries = append(args.Entries, graph.Entry{Row: int32(i), Col: j.Value(t.Var), W: t.Coef})
		}
	}
	values := j.Add(args)
	square := d.Op == Product && len(d.Args) == 2 && args.WeightErr == 0 && reflect.DeepEqual(d.Args[0], d.Args[1])
	if square {
		values = j.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: values[:1]})
	}
	for n := len(values) / 2; n > 0; n = len(values) / 2 {
		values = append(j.pairUp(d.Op, values[:n], values[n:2*n]), values[2*n:]...)
	}
	j.Values[Derived] = append(j.Values[Derived], values[0])
	return nil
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

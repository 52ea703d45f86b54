package onnx_test

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower"
	"deepmip/engine/onnx/internal/lower/core"
)

var (
	casesPath = flag.String("cases", "", "a file that a script of scripts/operators has written")
	least     = flag.Int("least", 1, "how many cases must agree, so that new refusals do not go unnoticed")
	saturate  = flag.Bool("saturate", false, "the cases were recorded on x86 without VNNI")
)

// recorded is a model with the results that another implementation gave.
type recorded struct {
	Name    string
	Model   []byte
	Inputs  []float64
	Outputs []struct {
		Shape  []int
		Values []*float64 // nil for one that is not finite
	}
	Tolerance   float64 // relative, and for a result below 1 absolute
	FromRuntime bool    // so the results must also lie within the recorded rounding
}

// TestRecordedCases logs each refusal, and fails on any other error or on a different result.
func TestRecordedCases(t *testing.T) {
	if *casesPath == "" {
		t.Skip("no file is given with -cases")
	}
	file := must(os.Open(*casesPath))
	defer file.Close()
	var agreed, refused int
	for lines := json.NewDecoder(file); lines.More(); {
		var c recorded
		if err := lines.Decode(&c); err != nil {
			t.Fatal(err)
		}
		result, err := c.lower(t)
		if err == nil {
			err = c.compare(result)
		}
		switch {
		case err == nil:
			agreed++
		case errors.Is(err, errors.ErrUnsupported), result == nil && !c.isFinite():
			refused++
			t.Logf("refused %s: %v", c.Name, err)
		default:
			t.Errorf("wrong %s: %v", c.Name, err)
		}
	}
	t.Logf("%d agree, and %d are refused", agreed, refused)
	if agreed < *least {
		t.Errorf("only %d cases agree, want at least %d", agreed, *least)
	}
}

// isFinite reports whether every result is. Otherwise the model may be an error.
func (c recorded) isFinite() bool {
	for _, out := range c.Outputs {
		if slices.Contains(out.Values, nil) {
			return false
		}
	}
	return true
}

func (c recorded) lower(t *testing.T) (*lower.Result, error) {
	m, err := decode.Parse(c.Model, decode.NewBudget(t.Context(), decode.BaseBudget))
	if err != nil {
		return nil, err
	}
	result, err := lower.Model(m, lower.Options{Saturate: *saturate}, core.DefaultLimits())
	if err != nil {
		return nil, err
	}
	checkGraph(t, result.Graph)
	return result, result.Refusal()
}

func (c recorded) compare(result *lower.Result) error {
	var want []*float64
	for i, out := range c.Outputs {
		if got := result.Outputs[i].Shape; !slices.Equal(got, out.Shape) {
			return fmt.Errorf("output %d has shape %v, want %v", i, got, out.Shape)
		}
		want = append(want, out.Values...)
	}
	g := result.Graph
	for i, got := range graph.Pick(graph.Eval[float64](g, c.Inputs), g.Outputs) {
		if want[i] == nil && math.Abs(got) <= math.MaxFloat32 {
			return fmt.Errorf("result %d is %v, but should not be finite", i, got)
		}
		if want[i] != nil && !(math.Abs(got-*want[i]) <= c.Tolerance*max(1, math.Abs(got))) {
			return fmt.Errorf("result %d is %v, want %v", i, got, *want[i])
		}
	}
	rounded, err := machine.Graph(g, nil)
	if !c.FromRuntime || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	ranges := rangesAt(rounded, c.Inputs)
	for i, v := range rounded.Outputs {
		if r := ranges[v]; want[i] != nil && (*want[i] < r.lo || *want[i] > r.hi) {
			return fmt.Errorf("the runtime's result %d is %v, outside the recorded rounding %v", i, *want[i], r)
		}
	}
	return nil
}

type interval struct{ lo, hi float64 }

// rangesAt is how far the errors of a graph let each value move, at one input.
func rangesAt(g *graph.Graph, x []float64) []interval {
	const own = 1e-15 // the rounding of this very arithmetic, for each term
	ranges := make([]interval, g.Len())
	for i, v := range x {
		ranges[i] = interval{v, v}
	}
	for i, layer := range g.Layers {
		out := ranges[g.Start(i):g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Apply:
			for j, v := range l.In {
				out[j].lo, out[j].hi = l.F.Range(ranges[v].lo, ranges[v].hi)
			}
		case *graph.Product:
			for j := range out {
				a, b := ranges[l.A[j]], ranges[l.B[j]]
				corners := []float64{a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi}
				out[j] = interval{slices.Min(corners), slices.Max(corners)}
			}
		case *graph.Affine:
			for j, bias := range l.Bias {
				if out[j] = (interval{bias, bias}); l.BiasErr != nil {
					out[j] = interval{bias - l.BiasErr[j], bias + l.BiasErr[j]}
				}
			}
			l.Each(func(e graph.Entry) {
				p, q := e.W*ranges[e.Col].lo, e.W*ranges[e.Col].hi
				slack := (l.WeightErr + own) * max(math.Abs(p), math.Abs(q))
				out[e.Row].lo += min(p, q) - slack
				out[e.Row].hi += max(p, q) + slack
			})
		}
	}
	return ranges
}

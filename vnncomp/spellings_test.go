package vnncomp_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/vnncomp"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// The question is how large f(x)/g(x) can be, where g is a perturbed copy of f, both are positive, and the pixels x
// are a linear function of a few generators. All numbers are short binary fractions, so that folding is exact.

const generators, pixels, hidden = 3, 12, 10

// dense is x·weights + bias.
type dense struct {
	weights [][]float32 // by input
	bias    []float32
}

func randomDense(rng *rand.Rand, ins, outs int, step float32) dense {
	row := func() (numbers []float32) {
		for range outs {
			numbers = append(numbers, float32(rng.IntN(17)-8)*step)
		}
		return numbers
	}
	d := dense{bias: row()}
	for range ins {
		d.weights = append(d.weights, row())
	}
	return d
}

func (d dense) at(x []float32) []float32 {
	y := slices.Clone(d.bias)
	for i, row := range d.weights {
		for j, w := range row {
			y[j] += w * x[i]
		}
	}
	return y
}

// after is the layer applied to the results of another.
func (d dense) after(first dense) dense {
	both := dense{bias: d.at(first.bias)}
	for _, row := range first.weights {
		both.weights = append(both.weights, dense{d.weights, make([]float32, len(d.bias))}.at(row))
	}
	return both
}

func (d dense) node(result, operand string) string {
	return fixture.Initializer(result+".w", []int{len(d.weights), len(d.bias)}, slices.Concat(d.weights...)...) +
		fixture.Initializer(result+".b", []int{len(d.bias)}, d.bias...) + fixture.Node(result, "Gemm", operand, result+".w", result+".b")
}

type question struct {
	zonotope dense
	networks [2][2]dense // the layers of f and of g
}

func newQuestion(seed uint64) question {
	rng := rand.New(rand.NewPCG(seed, 1))
	q := question{zonotope: randomDense(rng, generators, pixels, 1.0/16)}
	q.networks[0] = [2]dense{randomDense(rng, pixels, hidden, 1.0/16), randomDense(rng, hidden, 1, 1.0/16)}
	q.networks[0][1].bias[0] = 4
	for k, layer := range q.networks[0] {
		other := randomDense(rng, len(layer.weights), len(layer.bias), 1.0/128)
		for i, row := range layer.weights {
			for j, w := range row {
				other.weights[i][j] += w
			}
		}
		q.networks[1][k] = dense{other.weights, layer.bias}
	}
	return q
}

// greatest is the greatest ratio on a grid of the generators.
func (q question) greatest() float64 {
	const side = 33
	most := float32(0)
	for n := range side * side * side {
		x := q.zonotope.at([]float32{float32(n%side)/16 - 1, float32(n/side%side)/16 - 1, float32(n/side/side)/16 - 1})
		var y [2]float32
		for k, net := range q.networks {
			h := net[0].at(x)
			for j := range h {
				h[j] = max(h[j], 0)
			}
			y[k] = net[1].at(h)[0]
		}
		most = max(most, y[0]/y[1])
	}
	return float64(most)
}

type spelling struct{ oneGraph, folded, divides bool }

// files returns the models and the query, which asks whether the ratio reaches a threshold.
func (q question) files(s spelling, threshold float64) (files map[string]string, models []vnncomp.Model) {
	inputs := pixels
	if s.folded {
		inputs = generators
	}
	var nodes [2]string
	for k, name := range []string{"f", "g"} {
		first := q.networks[k][0]
		if s.folded {
			first = first.after(q.zonotope)
		}
		nodes[k] = first.node(name+"1", "x") + fixture.Node(name+"2", "Relu", name+"1") + q.networks[k][1].node(name, name+"2")
	}
	model := func(result string, parts ...string) string {
		return fixture.Model(append(parts, fixture.Input("x", fixture.Float32, 1, inputs), fixture.Output(result, fixture.Float32))...)
	}
	var text strings.Builder
	declare := func(name, input, output string, outputs int) {
		fmt.Fprintf(&text, "(declare-network %s (declare-input %s real [%d]) (declare-output %s real [%d]))", name, input, inputs, output, outputs)
		models = append(models, vnncomp.Model{Name: name, Path: name + ".onnx"})
	}
	text.WriteString("(vnnlib-version <2.0>)")
	switch {
	case s.oneGraph && s.divides:
		files = map[string]string{"both.onnx": model("y", nodes[0], nodes[1], fixture.Node("y", "Div", "f", "g"))}
		declare("both", "X", "Y", 1)
		fmt.Fprintf(&text, "(assert (>= Y[0] %.4f))", threshold)
	case s.oneGraph:
		joined := fixture.Operation([]string{"y"}, "Concat", []string{"f", "g"}, fixture.IntAttribute("axis", 1))
		files = map[string]string{"both.onnx": model("y", nodes[0], nodes[1], joined)}
		declare("both", "X", "Y", 2)
		fmt.Fprintf(&text, "(assert (>= Y[0] (* %.4f Y[1])))", threshold)
	default:
		files = map[string]string{"f.onnx": model("f", nodes[0]), "g.onnx": model("g", nodes[1])}
		declare("f", "X", "F", 1)
		declare("g", "Z", "G", 1)
		for i := range inputs {
			fmt.Fprintf(&text, "(assert (= X[%d] Z[%[1]d]))", i)
		}
		forms := map[bool]string{true: "(assert (>= (/ F[0] G[0]) %.4f))", false: "(assert (>= F[0] (* %.4f G[0])))"}
		fmt.Fprintf(&text, forms[s.divides], threshold)
	}
	files["query.vnnlib"] = text.String() + q.region(s.folded)
	return files, models
}

func (q question) region(folded bool) string {
	var text strings.Builder
	for k := range generators {
		if folded {
			fmt.Fprintf(&text, "(assert (<= -1 X[%d] 1))", k)
		} else {
			fmt.Fprintf(&text, "(declare-const e%d Real)(assert (<= -1 e%[1]d 1))", k)
		}
	}
	for i := 0; i < pixels && !folded; i++ {
		fmt.Fprintf(&text, "(assert (= X[%d] (+ %v", i, q.zonotope.bias[i])
		for k, row := range q.zonotope.weights {
			fmt.Fprintf(&text, " (* %v e%d)", row[i], k)
		}
		text.WriteString(")))")
	}
	return text.String()
}

func TestTheSpellingOfAQuestionMattersLittle(t *testing.T) {
	const slight = 200_000 // a tenth of a millisecond, which a model with a Div needs just to confirm a counterexample
	spellings := []spelling{{folded: true}, {}, {divides: true}, {oneGraph: true, folded: true}, {oneGraph: true, divides: true}}
	for seed := range uint64(8) {
		q := newQuestion(seed)
		greatest := q.greatest()
		for margin, want := range map[float64]engine.Verdict{-0.002: engine.Sat, 0.004: engine.Unsat} {
			least, most := int64(math.MaxInt64), int64(0)
			for _, s := range spellings {
				files, models := q.files(s, greatest+margin)
				root := fixture.Tree(t, files)
				for i := range models {
					models[i].Path = filepath.Join(root, models[i].Path)
				}
				in, err := vnncomp.Load(t.Context(), filepath.Join(root, "query.vnnlib"), models)
				fixture.Must(t, err)
				result, err := engine.Verify(t.Context(), in.Problem(), engine.Options{Threads: 1, Arithmetic: engine.Either})
				if err != nil || result.Verdict != want {
					t.Fatalf("seed %d, %+v: got %+v, %v, want %v", seed, s, result, err, want)
				}
				least, most = min(least, result.Work), max(most, result.Work)
			}
			if most > 10*max(least, slight) {
				t.Errorf("seed %d: %v takes from %d to %d units of work", seed, want, least, most)
			}
		}
	}
}

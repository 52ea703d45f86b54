package instance

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

const (
	scalarDeclarations = "(declare-const X_0 Real)(declare-const X_1 Real)(declare-const Y_0 Real)(declare-const Y_1 Real)\n"
	scalarBox          = "(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1)))\n"
	tensorDeclarations = "(vnnlib-version <2.0>)(declare-network f (declare-input X float32 [2]) (declare-output Y float32 [2]))\n"
	tensorBox          = "(assert (and (>= X[0] 0) (<= X[0] 1) (>= X[1] 0) (<= X[1] 1)))\n"
	equalNetworks      = tensorDeclarations + `(declare-network g (equal-to f) (declare-input A float32 [2]) (declare-output B float32 [2]))` +
		tensorBox + "(assert (and (== A[0] X[0]) (== A[1] 0.5)))(assert (< Y[1] B[1]))"
)

func saveText(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

// doublingModel saves a float32 model of two inputs with h = relu(x) and y = h + h.
func doublingModel(t *testing.T) string {
	t.Helper()
	return saveText(t, "doubling.onnx", fixture.Model(fixture.Node("h", "Relu", "x"), fixture.Node("y", "Add", "h", "h"),
		fixture.Input("x", fixture.Float32, 1, 2), fixture.Output("y", fixture.Float32, 1, 2)))
}

func loadDoubling(t *testing.T, query string) *Instance {
	t.Helper()
	in, err := Load(t.Context(), saveText(t, "q.vnnlib", query), []suite.Model{{Path: doublingModel(t)}})
	if err != nil {
		t.Fatal(err)
	}
	return in
}

func TestLoadSharesEqualNetworks(t *testing.T) {
	model, query := doublingModel(t), saveText(t, "q.vnnlib", equalNetworks)
	for _, models := range [][]suite.Model{{{Name: "", Path: model}}, {{Name: "f", Path: model}}, {{Name: "g", Path: model}, {Name: "f", Path: model}}} {
		in, err := Load(t.Context(), query, models)
		if err != nil {
			t.Fatal(err)
		}
		p := in.Problem()
		if len(p.Networks) != 2 || p.Networks[0] != p.Networks[1] || !reflect.DeepEqual(p.Same, [][2]int{{0, 2}}) ||
			!slices.Equal(p.Regions[0].Upper, []float64{1, 1, 1, 0.5}) {
			t.Errorf("%v: got %+v", models, p)
		}
	}
}

func TestLoadRefusals(t *testing.T) {
	model := doublingModel(t)
	one := []suite.Model{{Path: model}}
	tensors := func(old, replacement string) string {
		return strings.Replace(tensorDeclarations, old, replacement, 1) + tensorBox
	}
	for _, c := range []struct {
		query  string
		models []suite.Model
		want   string
	}{
		{scalarDeclarations + "(declare-const X_2 Real)" + scalarBox, one, "the query declares 3 inputs, but the network has 2"},
		{strings.Replace(scalarDeclarations, "(declare-const Y_1 Real)", "", 1) + scalarBox, one, "the query declares 1 output, but the network has 2"},
		{scalarDeclarations + scalarBox, nil, "no model is given"},
		{scalarDeclarations + scalarBox, append(one, one...), "takes one model, not 2"},
		{tensors("Y float32 [2]", "Y float32 [3]"), one, `Y has shape [3], but the model's "y" has [1 2]`},
		{tensors("X float32", "X float64"), one, `X has type float64, but the model's "x" is float32`},
		{tensors("(declare-output", "(declare-input Z real [])(declare-output"), one, "declares 2 input tensors, but the model has 1"},
		{equalNetworks, []suite.Model{{Name: "h", Path: model}}, "no network is declared as h, only f, g"},
		{equalNetworks, []suite.Model{{Name: "f", Path: model}, {Name: "f", Path: model}}, "two models are given for network f"},
		{equalNetworks, []suite.Model{{Name: "f", Path: model}, {Name: "", Path: model}}, "needs the name of its network"},
		{equalNetworks, []suite.Model{{Name: "f", Path: model}, {Name: "g", Path: doublingModel(t)}}, "network g is equal-to f, but their models are"},
		{strings.Replace(equalNetworks, "equal-to", "isomorphic-to", 1), one, "no model is given for network g"},
	} {
		query := saveText(t, "q.vnnlib", c.query)
		if _, err := Load(t.Context(), query, c.models); err == nil || !strings.Contains(err.Error(), c.want) || !strings.HasPrefix(err.Error(), query) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
	query := saveText(t, "q.vnnlib", scalarDeclarations+scalarBox)
	if _, err := Load(t.Context(), model, []suite.Model{{Path: query}}); err == nil || !strings.Contains(err.Error(), "swapped") {
		t.Errorf("got %v for swapped arguments", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Load(ctx, query, one); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after cancelling", err)
	}
}

func TestAnInputWithAnInitializerMayBeDeclared(t *testing.T) {
	model := saveText(t, "m.onnx", fixture.Model(fixture.Node("y", "Sub", "x", "b"), fixture.Initializer("b", []int{1}, 1),
		fixture.Input("b", fixture.Float32, 1), fixture.Input("x", fixture.Float32, 1), fixture.Output("y", fixture.Float32, 1)))
	const query = "(vnnlib-version <2.0>)(declare-network f %s (declare-input X real [1]) (declare-output Y real [1]))(assert (== X[0] 5.0))%s"
	for _, c := range []struct {
		declaration, bound string
		inputs             []float64
		want               float64
	}{
		{"", "", []float64{5}, 4},
		{"(declare-input B real [1])", "(assert (== B[0] 3.0))", []float64{3, 5}, 2},
	} {
		in, err := Load(t.Context(), saveText(t, "q.vnnlib", fmt.Sprintf(query, c.declaration, c.bound)), []suite.Model{{Path: model}})
		fixture.Must(t, err)
		if got, err := in.Problem().Networks[0].Eval(c.inputs); err != nil || got[0] != c.want {
			t.Errorf("at %v: got %v, %v, want %v", c.inputs, got, err, c.want)
		}
	}
}

func TestQueryGivesSymbolicDimensionsTheirLengths(t *testing.T) {
	query := saveText(t, "q.vnnlib", "(vnnlib-version <2.0>)(declare-network f (declare-input X float32 [3,2]) (declare-output Y float32 [3,2]))"+
		"(assert (>= Y[2,1] 1))")
	open := saveText(t, "open.onnx", fixture.Model(fixture.Node("y", "Relu", "x"),
		fixture.Input("x", fixture.Float32, fixture.Symbolic, 2), fixture.Output("y", fixture.Float32, fixture.Symbolic, 2)))
	in, err := Load(t.Context(), query, []suite.Model{{Path: open}})
	fixture.Must(t, err)
	if got := in.Problem().Networks[0].Outputs()[0].Shape; !slices.Equal(got, []int{3, 2}) {
		t.Errorf("the output has shape %v", got)
	}
	if _, err := Load(t.Context(), query, []suite.Model{{Path: doublingModel(t)}}); err == nil || !strings.Contains(err.Error(), "has [1 2]") {
		t.Errorf("with a fixed length: got %v", err)
	}
}

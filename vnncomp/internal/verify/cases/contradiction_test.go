package cases

import (
	"fmt"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
)

func allRefuted(p engine.Problem) bool {
	return !slices.ContainsFunc(p.Regions, func(r engine.Region) bool {
		return slices.ContainsFunc(r.Cases, func(c engine.Case) bool { return !reflect.DeepEqual(c[len(c)-1], refuted) })
	})
}

func TestContradictions(t *testing.T) {
	for formulas, want := range map[string]bool{
		"(> Y_0 Y_1) (>= Y_1 Y_0)":                       true,
		"(>= Y_0 Y_1) (>= Y_1 Y_0)":                      false,
		"(> Y_0 0.3) (<= Y_0 0.3)":                       true,
		"(> Y_0 0.3) (<= Y_0 0.30000000000000000001)":    false,
		"(> (+ Y_0 Y_1) 0.3) (<= Y_0 0.1) (<= Y_1 0.2)":  true,
		"(>= (+ Y_0 Y_1) 0.3) (<= Y_0 0.1) (<= Y_1 0.2)": false,
		"(< Y_0 X_0) (<= X_0 X_1) (<= X_1 Y_0)":          true,
		"(= Y_0 Y_1) (!= (* 3 Y_1) (* Y_0 3))":           true,
		"(> (/ Y_0 Y_1) 1) (> Y_1 0) (<= Y_0 Y_1)":       true,
		"(> (/ Y_0 Y_1) 1) (>= Y_1 0) (<= Y_0 Y_1)":      false, // a division by 0 may give anything
	} {
		if got := allRefuted(build(t, conjunction(t, unitBox+formulas))); got != want {
			t.Errorf("%s: refuted is %v", formulas, got)
		}
	}
}

func TestAMachineMayMeetWhatTheRealsDoNot(t *testing.T) {
	const header = "(vnnlib-version <2.0>)(declare-network f (declare-input X float32 []) (declare-output Y float32 [2]))(assert (<= 0 X 1))"
	for formulas, want := range map[string]bool{
		"(> Y[0] 0.3) (<= Y[0] Y[1]) (<= Y[1] 0.30)": true,
		"(>= Y[0] 0.30000000001) (<= Y[0] 0.3)":      false,
		"(<= (+ Y[0] Y[1]) Y[0]) (> Y[1] 0)":         false,
	} {
		if got := allRefuted(build(t, parse(t, header+"(assert (and "+formulas+"))"))); got != want {
			t.Errorf("%s: refuted is %v", formulas, got)
		}
	}
}

const manyOutputs = 10

func withManyOutputs(assertions string) string {
	text := "(declare-const X_0 Real)(assert (<= 0 X_0 1))"
	for i := range manyOutputs {
		text += fmt.Sprintf("(declare-const Y_%d Real)", i)
	}
	return text + assertions
}

func TestSomeOutputIsTheLargest(t *testing.T) {
	for _, test := range []struct {
		op      string
		outputs int // that are asked to be beaten
		want    bool
	}{{"<", manyOutputs, true}, {">", manyOutputs, true}, {"<=", manyOutputs, false}, {"<", manyOutputs - 1, false}} {
		var text strings.Builder
		for i := range test.outputs {
			text.WriteString("(assert (or")
			for k := 1; k < manyOutputs; k++ {
				fmt.Fprintf(&text, "(%s Y_%d Y_%d)", test.op, i, (i+k)%manyOutputs)
			}
			text.WriteString("))")
		}
		if got := allRefuted(build(t, parse(t, withManyOutputs(text.String())))); got != test.want {
			t.Errorf("%+v: refuted is %v", test, got)
		}
	}
}

func TestACountIsOneCase(t *testing.T) {
	var count strings.Builder
	for i := range manyOutputs {
		fmt.Fprintf(&count, "(ite (or (>= Y_%d 1) (< Y_%[1]d 0)) 1 0)", i)
	}
	problem := build(t, parse(t, withManyOutputs("(assert (>= (+ "+count.String()+") 4))")))
	if n := len(problem.Regions[0].Cases); n != 1 {
		t.Errorf("got %d cases", n)
	}
	for n := range manyOutputs {
		p := exactPoint{engine.Input(0): rat(0)}
		for i := range manyOutputs {
			if p[engine.Output(i)] = rat(0); i < n {
				p[engine.Output(i)] = big.NewRat(int64(1-i%2*2), 1)
			}
		}
		if got := p.meets(problem); got != (n >= 4) {
			t.Errorf("a count of %d meets the case: %v", n, got)
		}
	}
}

func TestIntegersHaveWholeBoundsAndAreChoices(t *testing.T) {
	p := build(t, parse(t, `(declare-const X_0 Int)(declare-const X_1 Int)(declare-const Y_0 Real)
		(assert (and (< -2 X_0 1.5) (<= -0.5 X_1) (<= (* 3 X_1) 30001)))`))
	r := p.Regions[0]
	if got, want := slices.Concat(r.Lower, r.Upper), []float64{-1, 0, 1, 10000}; !slices.Equal(got, want) {
		t.Errorf("got the box %v, want %v", got, want)
	}
	if len(p.Choices) != 1 || len(p.Choices[0].Options) != 3 || len(p.Whole) != 2 {
		t.Errorf("got the choices %v and the whole inputs %v", p.Choices, p.Whole)
	}
}

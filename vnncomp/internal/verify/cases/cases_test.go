package cases

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/vnnlib"
)

const (
	declarations = "(declare-const X_0 Real)(declare-const X_1 Real)(declare-const Y_0 Real)(declare-const Y_1 Real)\n"
	unitBox      = "(>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1)"
)

func parse(t *testing.T, text string) *vnnlib.Query {
	t.Helper()
	q, err := vnnlib.Parse(t.Context(), "q", text)
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func conjunction(t *testing.T, formulas string) *vnnlib.Query {
	t.Helper()
	return parse(t, declarations+"(assert (and "+formulas+"))")
}

func build(t *testing.T, q *vnnlib.Query) engine.Problem {
	t.Helper()
	p, err := Build(t.Context(), q)
	if err != nil {
		t.Fatalf("%v in\n%v", err, q)
	}
	return p
}

func below(v float64) float64 { return math.Nextafter(v, math.Inf(-1)) }
func above(v float64) float64 { return math.Nextafter(v, math.Inf(1)) }

func TestBoxes(t *testing.T) {
	for formulas, want := range map[string][]float64{ // each region's lower bounds, then its upper bounds
		unitBox:                                 {0, 0, 1, 1},
		"(= X_0 0.1) (>= X_1 0.3) (<= X_1 0.5)": {below(0.1), 0.3, 0.1, 0.5},
		"(<= -1e-400 X_0) (<= X_0 1e-400) (= (* -2 X_1) (- 1))":          {-5e-324, 0.5, 5e-324, 0.5},
		unitBox + "(<= (* 3 X_0) 1)":                                     {0, 0, above(1.0 / 3), 1},
		unitBox + "(>= (+ X_0 X_1) 1.75)":                                {0.75, 0.75, 1, 1},
		"(>= X_0 -1) (<= X_0 X_1) (<= X_1 2)":                            {-1, -1, 2, 2},
		"(>= X_0 -1) (= (- X_0 X_1) 0) (<= X_1 2)":                       {-1, -1, 2, 2},
		unitBox + "(or (<= X_0 0.25) (>= X_0 2) (not (< X_1 0.5)))":      {0, 0, 0.25, 1, 0, 0.5, 1, 1},
		unitBox + "(or (<= X_0 0.5) (>= Y_0 2) (<= X_0 0.50))":           {0, 0, 0.5, 1, 0, 0, 1, 1},
		unitBox + "(>= X_0 0.10000000000000000001) (<= X_0 0.1)":         nil,
		unitBox + "(> X_0 1)":                                            nil,
		unitBox + "(>= (+ X_0 X_1) 2.04)":                                nil,
		unitBox + "(= X_0 X_1) (< X_0 0.5) (>= X_1 0.5)":                 nil,
		unitBox + "(< (* 0.1 3 Y_0) (* 0.3 Y_0))":                        nil,
		"(>= X_0 0) (<= X_0 1) (<= X_1 1)":                               {0, math.Inf(-1), 1, 1},
		"(= X_1 0) (>= X_0 0) (<= X_0 1e400)":                            {0, 0, math.Inf(1), 0},
		"(<= (abs (- X_0 1)) 0.5) (<= (abs (* 2 X_1)) 1)":                {0.5, -0.5, 1.5, 0.5},
		"(<= (+ (* X_0 X_0) (* 4 (- X_1 1) (- X_1 1))) 4)":               {-2, 0, 2, 2},
		"(<= (+ (* X_0 X_0) (* X_1 X_1) (* -2 X_1)) 0)":                  {-1, 0, 1, 2},
		"(<= (+ (abs X_0) (abs X_1)) -1)":                                nil,
		"(<= -1 (+ X_0 X_1) 1) (<= -1 (- X_0 X_1) 2)":                    {-1, -1.5, 1.5, 1},
		"(>= (+ X_0 X_1) 0) (>= (- X_0 X_1) 0) (<= (+ (* 2 X_0) X_1) 3)": {0, -3, 3, 1},
		"(>= (+ X_0 X_1) 0) (>= (- X_0 X_1) 0)":                          {0, math.Inf(-1), math.Inf(1), math.Inf(1)},
		"(<= (+ (* X_0 X_0) (* X_0 X_1) (* X_1 X_1) (* -3 X_0)) 0)":      {0, -3, 4, 1},
		"(<= (+ (* X_0 X_0) (* X_0 X_1) (* X_1 X_1)) -1)":                nil,
		unitBox + "(<= (+ (* X_0 X_0) (* -3 X_0 X_1) (* X_1 X_1)) -0.5)": {0, 0, 1, 1},
		"(>= X_0 1) (<= X_0 0)":                                          nil,
		unitBox + "(>= (* 3 X_0) 1) (<= X_0 0.3333333333333333333333)":   nil,
	} {
		var got []float64
		for _, r := range build(t, conjunction(t, formulas)).Regions {
			got = append(append(got, r.Lower...), r.Upper...)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, want %v", formulas, got, want)
		}
	}
}

func TestConstraints(t *testing.T) {
	row := func(strict bool, constant, allowance float64, terms ...engine.Term) engine.Constraint {
		return engine.Constraint{Linear: engine.Linear{Terms: terms, Const: constant, Err: allowance}, Strict: strict}
	}
	x := func(coef float64, i int) engine.Term { return engine.Term{Coef: coef, Var: engine.Input(i)} }
	y := func(coef float64, i int) engine.Term { return engine.Term{Coef: coef, Var: engine.Output(i)} }
	for formulas, want := range map[string][]engine.Case{
		"(>= Y_0 Y_1)":                        {{row(false, 0, 0, y(1, 1), y(-1, 0))}},
		"(<= Y_0 0.3)":                        {{row(false, -above(0.3), 0, y(1, 0))}},
		"(> Y_0 0.1)":                         {{row(true, below(0.1), 0, y(-1, 0))}},
		"(<= Y_0 -5e-324)":                    {{row(false, 5e-324, 0, y(1, 0))}},
		"(>= Y_0 1e400)":                      {{row(false, math.MaxFloat64, 0, y(-1, 0))}},
		"(<= Y_0 1e400)":                      {{}},
		"(> X_0 0) (> X_1 -1)":                {{row(true, 0, 0, x(-1, 0))}},
		"(= Y_0 1)":                           {{row(false, -1, 0, y(1, 0)), row(false, 1, 0, y(-1, 0))}},
		"(!= Y_0 1)":                          {{row(true, -1, 0, y(1, 0))}, {row(true, 1, 0, y(-1, 0))}},
		"(<= (+ (* 0.1 Y_0) X_1) 0.2)":        {{row(false, -0.25, 0, x(1.25, 1), y(0.125, 0))}},
		"(< (* 0.1234567890123456789 Y_0) 1)": {{row(true, -1, 0x1p-52, y(0.1234567890123456789, 0))}},
	} {
		if got := build(t, conjunction(t, unitBox+formulas)).Regions[0].Cases; !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, want %v", formulas, got, want)
		}
	}
}

func TestAConvexQuadraticBecomesSquares(t *testing.T) {
	const form = "(+ (* Y_0 Y_0) (* Y_0 Y_1) (* Y_1 Y_1) X_0)"
	for formula, want := range map[string][]bool{"(<= " + form + " 1)": {true, true}, "(>= " + form + " 1)": {true, false, true}} {
		var got []bool
		for _, d := range build(t, conjunction(t, unitBox+formula)).Derived {
			got = append(got, d.Square)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: which products are squares is %v, want %v", formula, got, want)
		}
	}
}

func TestEqualInputsAndProductsAreShared(t *testing.T) {
	p := build(t, conjunction(t, unitBox+"(= X_1 X_0) (= X_0 X_1) (< (* X_0 Y_0) 1) (> (* (* 0.3 Y_0) X_0 2) -1)"))
	if want := [][2]int{{0, 1}}; !reflect.DeepEqual(p.Same, want) || len(p.Derived) != 1 {
		t.Errorf("got %v and %v, want %v and one product", p.Same, p.Derived, want)
	}
}

func TestRefusals(t *testing.T) {
	for formulas, want := range map[string]string{
		unitBox + "(< (* 1e-400 Y_0) Y_1)":                                "line 2: a coefficient is outside the range of float64",
		unitBox + "(< (*" + strings.Repeat(" 1e1999", 100) + " Y_0) Y_1)": "line 2: a product of constants has more than the limit",
	} {
		if _, err := Build(t.Context(), conjunction(t, formulas)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %s", formulas, err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Build(ctx, conjunction(t, unitBox+"(!= Y_0 0)")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after cancelling", err)
	}
}

func TestExplodingFormulaKeepsItsHull(t *testing.T) {
	const inputs = 40
	text := "(declare-const Y_0 Real)"
	for i := range inputs {
		text += fmt.Sprintf("(declare-const X_%d Real)(assert (or (and (>= X_%[1]d 0) (<= X_%[1]d 1)) (and (= X_%[1]d 3) (<= Y_0 0))))", i)
	}
	p := build(t, parse(t, text))
	if len(p.Regions) != expansion {
		t.Fatalf("got %d regions, want %d", len(p.Regions), expansion)
	}
	if r := p.Regions[0]; r.Lower[inputs-1] != 0 || r.Upper[inputs-1] != 3 || len(r.Cases[0]) != inputs-10 {
		t.Errorf("got the region %v", r)
	}
}

func TestSharedConstraintsAreNotCopiedIntoEveryCase(t *testing.T) {
	p := build(t, conjunction(t, unitBox+strings.Repeat("(< Y_0 1) (<= Y_0 2)", 500)+"(or"+strings.Repeat(" (< Y_1 0)", 1000)+")"))
	cases := p.Regions[0].Cases
	if len(cases) != 1000 || len(cases[0]) != 3 || cases[0][0].Strict || !cases[0][1].Strict || len(p.Derived[1].Args) != 500 {
		t.Errorf("got %d cases such as %v", len(cases), cases[0])
	}
}

func TestTooManyBoxes(t *testing.T) {
	const inputs = 1 << 13
	var text strings.Builder
	for i := range inputs {
		fmt.Fprintf(&text, "(declare-const X_%d Real)(assert (>= X_%[1]d 0))(assert (<= X_%[1]d 9999))", i)
	}
	text.WriteString("(declare-const Y_0 Real)(assert (or")
	for i := range maxRanges/inputs + 1 {
		fmt.Fprintf(&text, "(<= X_0 %d)", i)
	}
	if _, err := Build(t.Context(), parse(t, text.String()+"))")); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

package vnnlib

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const (
	header1 = "(declare-const X_0 Real)(declare-const X_1 Real)(declare-const Y_0 Real)\n"
	header2 = "(vnnlib-version <2.0>)(declare-network f (declare-input X float32 [1,2]) (declare-output Y float32 []))\n"
)

func mustParse(t testing.TB, text string) *Query {
	t.Helper()
	q, err := Parse(t.Context(), "q", text)
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func ExampleParse() {
	query, err := Parse(context.Background(), "example.vnnlib", `
		(declare-const X_0 Real) (declare-const Y_0 Real)
		(assert (<= 0 X_0))
		(assert (or (> Y_0 5) (>= Y_0 (* 2 X_0))))`)
	if err != nil {
		fmt.Println(err)
		return
	}
	for assertion := range query.Assertions() {
		fmt.Println(assertion.Op(), slices.Collect(assertion.Args()))
	}
	// Output:
	// <= [0 X_0]
	// or [(> Y_0 5) (>= Y_0 (* 2 X_0))]
}

func TestFaultsAreLocated(t *testing.T) {
	const network = "(vnnlib-version <2.0>)\n(declare-network f "
	for text, want := range map[string]string{
		"":                                       `q:1:1: the file ends without an assertion`,
		"Title\n":                                `q:1:1: unexpected "Title", expected a statement such as (assert ...)`,
		"(asert (<= 1 2))":                       `q:1:2: unexpected "asert", expected assert, declare-const, declare-fun, define-fun, declare-network or vnnlib-version`,
		"(declare-const X_0 Bool)":               `q:1:20: unexpected "Bool", expected a sort such as Real or Int`,
		"(declare-const x Real)(assert (< x 1))": `q:1:39: the file ends without declaring X_0: the inputs must be named X_0, X_1, ..., and the outputs Y_0, Y_1, ...`,
		"(declare-const X_99999999999999999999 Real)":                                             `q:1:16: X_99999999999999999999 is past the limit of 16777216 variables`,
		"(declare-const X_1 Real)(assert (< X_1 1))":                                              `q:1:43: X_1 is declared but X_0 is not`,
		"(vnnlib-version <3.0>)":                                                                  `q:1:18: unknown version 3.0, expected 1.0 or 2.0`,
		header1 + "(declare-const X_1 Real)":                                                      `q:2:16: X_1 is declared twice`,
		header1 + "; é\r\n;\r(assert (<= X_2 1))":                                                 `q:4:13: "X_2" is not declared`,
		header1 + "(assert (<= X_0 0,5))":                                                         `q:2:18: unexpected ",", expected ")"`,
		header1 + "(assert (<= X_0 1.2.3))":                                                       `q:2:17: unexpected "1.2.3", expected a number, a variable, or a term such as (+ ...)`,
		header1 + "(assert (<= X_0 −1))":                                                          `q:2:17: unexpected "−1", expected a number, a variable, or a term such as (+ ...)`,
		header1 + "(assert (<= X_0 1e99999))":                                                     `q:2:17: the number 1e99999 is past the limit of 2000 characters or an exponent of 2000`,
		header1 + "(assert (<= X_0 inf))":                                                         `q:2:17: "inf" is not declared`,
		header1 + "(assert (<= X_0))":                                                             `q:2:16: unexpected ")", expected a number, a variable, or a term such as (+ ...)`,
		header1 + "(assert (<= X_0 (/ 1 0.0)))":                                                   `q:2:22: division by 0`,
		header1 + "(assert (<= X_0 ":                                                              `q:2:17: the file ends where ")" is expected`,
		header1 + "(assert (or (<= X_0 1)":                                                        `q:2:9: the file ends before this "(" is closed`,
		header1 + "(assert (or))":                                                                 `q:2:12: unexpected ")", expected a formula such as (<= ...) or (and ...)`,
		header1 + "(assert (nand (< X_0 1)))":                                                     `q:2:10: unexpected "nand", expected an operator such as and, <= or +, or a function from define-fun`,
		header1 + "(assert (ite X_0 true false))":                                                 `q:2:14: unexpected term, expected a formula such as (<= ...) or (and ...)`,
		header1 + "(assert (= X_0 (< X_0 1)))":                                                    `q:2:16: unexpected formula, expected a number, a variable, or a term such as (+ ...)`,
		header1 + "(assert (< (abs X_0 X_1) 1))":                                                  `q:2:21: unexpected "X_1", expected ")"`,
		header1 + "(assert (let ((a 1) (b a)) (< b X_0)))":                                        `q:2:24: "a" is not declared`,
		header1 + "(assert (let (a 1) (< a X_0)))":                                                `q:2:15: expected (name value)`,
		header1 + "(define-fun f ((a Real)) Real (f a))":                                          `q:2:32: unexpected "f", expected an operator such as and, <= or +, or a function from define-fun`,
		header1 + "(define-fun f ((a Real)) Real a)(assert (< (f 1 2) 2))":                        `q:2:44: f has 1 parameters, but is given 2 arguments`,
		header1 + "(define-fun X_1 () Real 1)":                                                    `q:2:13: X_1 is declared twice`,
		header1 + "(assert (< X_0 1) (< X_0 2))":                                                  `q:2:19: unexpected "(", expected ")"`,
		header1 + "(assert " + strings.Repeat("(not ", 600):                                       `q:2:2504: parentheses are nested deeper than the limit of 500`,
		header1 + "(assert (< " + strings.Repeat("(- ", 600):                                      `q:2:1506: parentheses are nested deeper than the limit of 500`,
		header2 + "(assert (< X[0,2] 1))":                                                         `q:2:16: index 2 of X is out of range, expected 0 to 1`,
		header2 + "(assert (< X[0,-1] 1))":                                                        `q:2:16: unexpected "-1", expected an integer from 0 up`,
		header2 + "(assert (< X[1] 1))":                                                           `q:2:12: X has shape [1,2]: expected 2 indices, found 1`,
		header2 + "(declare-network g (equal-to h))":                                              `q:2:30: unknown network "h", expected one declared earlier`,
		header2 + "(declare-network f)":                                                           `q:2:18: f is declared twice`,
		header2 + "(declare-network g (declare-input X real []))":                                 `q:2:35: X is declared twice`,
		"(vnnlib-version <2.1e1>)":                                                                `q:1:18: unknown version 2.1e1, expected 1.0 or 2.0`,
		network + "(declare-input X real [1]))":                                                   `q:2:18: network f has no declare-output`,
		network + "(declare-input X double [1]))":                                                 `q:2:37: unknown type "double", expected one of ` + strings.Join(elementTypes, ", "),
		network + "(declare-input X real [99999,99999,99999,99999]))":                             `q:2:35: X is past the limit of 16777216 variables`,
		network + "(declare-input X real 1))":                                                     `q:2:42: unexpected "1", expected "["`,
		network + "(declare-input X float32 []) (declare-output Y float64 []))\n(assert (< X Y))": `q:3:14: Y has type float64, expected float32 like the rest of the comparison`,
		header2 + "(declare-network g (equal-to f) (declare-input A float32 [2]) (declare-output B float32 []))": `q:2:18: network g must declare the same inputs and outputs as f`,
	} {
		_, err := Parse(t.Context(), "q", text)
		if _, located := errors.AsType[*Error](err); !located || err.Error() != want {
			t.Errorf("%s\n got %v\nwant %s", clip(text[strings.LastIndex(text, "\n")+1:]), err, want)
		}
	}
}

func TestVariablesAreNumberedAcrossNetworks(t *testing.T) {
	q := mustParse(t, `(vnnlib-version <2.1>)
		(declare-network f (declare-input A Real [2,3] initialized) (declare-input B real [])
			(declare-hidden H real [2] "relu\"1") (declare-output C real [0]))
		(declare-network g (declare-input D real [2]) (declare-output E real [3]))
		(assert (< (+ A[1,1] B D[1]) (+ C C[0] H[1] E[2])))`)
	var got []string
	for assertion := range q.Assertions() {
		for leaf := range assertion.Leaves() {
			got = append(got, fmt.Sprint(leaf.Op(), leaf.Index()))
		}
	}
	if want := []string{"input 4", "input 6", "input 8", "output 0", "output 0", "output 2", "output 5"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if got, want := q.Networks[0].Hidden, []Tensor{{"H", "real", []int{2}, `relu"1`, 1}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAnOperatorNeedsNoSpace(t *testing.T) {
	for formula, want := range map[string]string{
		"(<= (-Y) 1.0)":              "(<= (- Y) 1.0)",
		"(<= (*2.0 Y) ( -X[0,1] Y))": "(<= (* 2.0 Y) (- X[0,1] Y))",
		"(<= (+2.0 Y) (*-2.0 Y))":    "(<= (+ 2.0 Y) (* -2.0 Y))",
		"(<= (--2.0) (+Y +2.0))":     "(<= (- -2.0) (+ Y +2.0))",
		"(+2.0 <= (-Y))":             "(<= +2.0 (- Y))",
		"(-2.0 <= Y)":                "(<= -2.0 Y)",
	} {
		for _, fast := range []bool{false, true} {
			q, err := parse(t.Context(), "q", header2+"(assert "+formula+")", fast)
			if err != nil {
				t.Fatal(err)
			}
			if got := slices.Collect(q.Assertions())[0].String(); got != want {
				t.Errorf("%s is read as %s, want %s", formula, got, want)
			}
		}
	}
	if _, err := Parse(t.Context(), "q", header2+"(assert (<= (-2.0 Y) 0.0))"); err == nil {
		t.Error("(-2.0 Y) has two readings, but is accepted")
	}
}

func TestALaterMinorVersionAndATensorNamedLikeItsNetwork(t *testing.T) {
	q := mustParse(t, "(vnnlib-version <2.10>)(declare-network N (declare-input N real []) (declare-output Y real []))(assert (< N Y))")
	if net := q.Networks[0]; q.Version != 2 || net.Name != "N" || net.Inputs[0].Name != "N" {
		t.Errorf("got version %d and %+v", q.Version, net)
	}
}

// endsAfter is a context that ends once it has been asked often enough.
type endsAfter struct {
	context.Context
	calls int
}

func (c *endsAfter) Err() error {
	if c.calls--; c.calls < 0 {
		return context.Canceled
	}
	return nil
}

func TestParseStopsWithinAStatement(t *testing.T) {
	for _, body := range []string{"(or" + strings.Repeat(" (< X_0 1)", 9000) + ")", "(0 < (+" + strings.Repeat(" X_0", 9000) + "))"} {
		if _, err := Parse(&endsAfter{t.Context(), 3}, "q", header1+"(assert "+body+")"); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", clip(body), err)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	var image strings.Builder
	for i := range 3072 {
		fmt.Fprintf(&image, "(declare-const X_%d Real)\n(assert (<= X_%[1]d %v))\n(assert (>= X_%[1]d %v))\n", i, float64(i)/3071, float64(i)/3073)
	}
	image.WriteString("(declare-const Y_0 Real)(assert (<= Y_0 0))")
	for name, text := range map[string]string{"image": image.String(), "small": header2 + "(assert (< (* 2 Y) X[0,1]))"} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				mustParse(b, text)
			}
		})
	}
	b.Run("grammar", func(b *testing.B) {
		for b.Loop() {
			buildGrammar[statement]()
		}
	})
}

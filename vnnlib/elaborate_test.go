package vnnlib

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func assertionsOf(q *Query) string {
	return strings.Trim(fmt.Sprint(slices.Collect(q.Assertions())), "[]")
}

func TestShorthandsAreWrittenOut(t *testing.T) {
	const defineMax = "(define-fun max ((a Real) (b Real)) Real (ite (> a b) a b))"
	for text, want := range map[string]string{
		"(assert (=> (< X_0 1) (< X_1 2) (< Y_0 3)))":                             "(or (not (< X_0 1)) (not (< X_1 2)) (< Y_0 3))",
		"(assert (<= 0 X_0 (/ 1 3)))":                                             "(and (<= 0 X_0) (<= X_0 (/ 1 3)))",
		"(assert (distinct X_0 X_1 1))":                                           "(and (!= X_0 X_1) (!= X_0 1) (!= X_1 1))",
		"(assert (xor (< X_0 1) true))":                                           "(or (and (< X_0 1) (not (< 0 1))) (and (not (< X_0 1)) (< 0 1)))",
		"(assert (let ((a!1 X_0) (?b 2)) (let ((a!1 ?b) (?b a!1)) (< a!1 ?b))))":  "(< 2 X_0)",
		"(define-fun |is low| () Bool (< Y_0 0))(assert (or (< X_0 1) |is low|))": "(or (< X_0 1) (< Y_0 0))",
		"(set-info :status sat)(assert (! (< (to_real X_0) 1) :named low))":       "(< X_0 1)",
		"(assert (< (ite (< X_0 0.0) (- X_0) X_0) 1))":                            "(< (abs X_0) 1)",
		"(assert (< (ite (>= X_0 X_1) (- X_0 X_1) (- X_1 X_0)) 1))":               "(< (abs (- X_0 X_1)) 1)",
		"(assert (< (ite (> X_0 0) (- X_0) X_0) 1))":                              "(or (and (> X_0 0) (< (- X_0) 1)) (and (not (> X_0 0)) (< X_0 1)))",
		defineMax + "(assert (< (max (max X_0 X_1) Y_0) 1))":                      "(and (and (< X_0 1) (< X_1 1)) (< Y_0 1))",
		defineMax + "(assert (< 1 (max X_0 (+ (max X_1 0) 2))))":                  "(or (< 1 X_0) (< 1 (+ (max X_1 0) 2)))",
		"(declare-const u Real)(assert (< u 1))(assert (= X_0 u))":                "(< X_0 1)",
		"(declare-const y Real)(assert (and (= Y_0 (- 1 (* 2 y))) (< y 1)))":      "(< (/ (- 1 Y_0) 2) 1)",
		"(declare-const u Real)(assert (= u (* 2 u)))":                            "(= u (* 2 u))",
	} {
		for _, fast := range []bool{false, true} {
			q, err := parse(t.Context(), "q", header1+text, fast)
			if err != nil {
				t.Fatal(err)
			}
			if got := assertionsOf(q); got != want {
				t.Errorf("%s\nis read as %s\n      want %s", text, got, want)
			}
		}
	}
}

func TestAFreeVariableIsAnInputAndInTheWitness(t *testing.T) {
	q := mustParse(t, header1+`(declare-const n Int)(declare-const k Int)(declare-const unused Real)
		(assert (= X_0 (* 0.5 n)))(assert (= k X_1))`)
	if inputs, _ := q.Size(); inputs != 3 || q.Name(Input, 2) != "n" || !slices.Equal(q.Integers(Input), []int{1, 2}) {
		t.Errorf("got %d inputs, the free %v and the integers %v", inputs, q.Free, q.Integers(Input))
	}
	var witness strings.Builder
	if err := q.WriteWitness(&witness, []float64{1.5, 1, 3}, []float64{7}); err != nil {
		t.Fatal(err)
	}
	if got, err := q.ParseWitness("w", witness.String()); err != nil || !slices.Equal(got, []float64{1.5, 1, 3}) {
		t.Errorf("read %v, %v from %s", got, err, &witness)
	}
}

func TestExpansionHasALimit(t *testing.T) {
	var lets, calls, names, choices strings.Builder
	lets.WriteString("(assert (let ((a X_0))")
	choices.WriteString("(assert (let ((a X_0))")
	calls.WriteString("(define-fun f0 ((a Real)) Real a)")
	names.WriteString("(declare-const v0 Real)")
	const levels = 80
	for i := 1; i <= levels; i++ {
		lets.WriteString("(let ((a (+ a a)))")
		choices.WriteString("(let ((a (ite (< a X_1) (+ a 1) a)))")
		fmt.Fprintf(&calls, "(define-fun f%d ((a Real)) Real (f%d (f%[2]d a)))", i, i-1)
		fmt.Fprintf(&names, "(declare-const v%d Real)(assert (= v%[1]d (+ v%d v%[2]d)))", i, i-1)
	}
	end := "(< a 1)" + strings.Repeat(")", levels+2)
	for _, text := range []string{lets.String() + end, choices.String() + end, calls.String(), names.String()} {
		if _, err := Parse(t.Context(), "q", header1+text); err == nil || !strings.Contains(err.Error(), "more than the limit") {
			t.Errorf("%s: got %v", clip(text), err)
		}
	}
	running := "(assert (let ((a X_0))" + strings.Repeat("(let ((a (ite (< a X_1) X_1 a)))", levels) + end
	if got := len(mustParse(t, header1+running).nodes); got > 5*levels {
		t.Errorf("a running maximum of %d terms takes %d nodes", levels, got)
	}
}

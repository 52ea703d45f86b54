package cases

import (
	"fmt"
	"testing"

	"deepmip/engine"
)

func typedProblem(t *testing.T, element, formulas string) engine.Problem {
	t.Helper()
	return build(t, parse(t, fmt.Sprintf(`(vnnlib-version <2.0>)
		(declare-network f (declare-input X %s [2]) (declare-output Y %[1]s [2])) (assert (and %s))`, element, formulas)))
}

// Each of these is empty in the reals. It has a case in float32 only if rounding may meet it.
func TestTypedRangesThatOnlyRoundingFills(t *testing.T) {
	for formulas, filled := range map[string]bool{
		"(>= X[0] 0.100000001) (<= X[0] 0.1)":                         true,
		"(= X[0] 0.100000001) (= X[0] 0.1)":                           true,
		"(>= X[0] 0.100000001) (<= X[1] 0.1) (= X[0] X[1])":           true,
		"(>= X[0] 0.100000001) (or (<= X[0] 0.1) (<= X[0] 0.0))":      true,
		"(>= X[0] 0.1) (< (* 3.0 X[0]) 0.3)":                          true,
		"(>= X[0] 0.10001) (<= (+ X[0] 1000.0) 1000.1)":               true,
		"(>= X[0] 0.10001) (= X[1] 1000.0) (<= (+ X[0] X[1]) 1000.1)": true,
		"(<= 0.100000001 0.1)":                                        true,
		"(<= (+ Y[0] 0.000000001) Y[0])":                              true,
		"(>= X[0] 0.10000001) (<= X[0] 0.1)":                          false,
		"(> X[0] 0.100000001) (<= X[0] 0.1)":                          false,
		"(>= X[0] 0.1) (< X[0] 0.1)":                                  false,
		"(>= X[0] 0.11) (<= (* 3.0 X[0]) 0.3)":                        false,
		"(<= 1.0 0.0)":                                                false,
	} {
		if got := len(typedProblem(t, "float32", formulas).Regions) > 0; got != filled {
			t.Errorf("%s: has a case in float32: %v", formulas, got)
		}
		if len(typedProblem(t, "real", formulas).Regions) > 0 {
			t.Errorf("%s: has a case in the reals", formulas)
		}
	}
	if len(typedProblem(t, "float16", "(>= X[0] 1.0001) (<= X[0] 1.0)").Regions) == 0 {
		t.Error("1.0001 is 1 in float16, but there is no case")
	}
}

func TestTypedTermsThatCancelAreKept(t *testing.T) {
	for formula, terms := range map[string]int{
		"(<= (+ Y[0] 0.5) 2.0)":                   1,
		"(<= (+ Y[0] 1000.0) 1000.1)":             3,
		"(<= (+ Y[0] 0.5) (+ Y[1] 0.5))":          4,
		"(<= (* 2.0 (+ Y[0] Y[1])) (* 2.0 Y[1]))": 3,
	} {
		if got := typedProblem(t, "float32", formula).Regions[0].Cases[0][0].Terms; len(got) != terms {
			t.Errorf("%s has the terms %v, want %d", formula, got, terms)
		}
	}
}

package instance

import (
	"fmt"
	"strings"
	"testing"
)

func TestBoxes(t *testing.T) {
	const whole = "[0 0] [1 1];"
	for assertion, want := range map[string]string{
		"(>= Y_0 X_0)":                                       whole + "true",
		"(>= (abs (- X_0 0.5)) 0.25)":                        "[0.75 0] [1 1];[0 0] [0.25 1];true",
		"(not (< (* 2 (abs (- X_0 0.5))) 0.5))":              "[0.75 0] [1 1];[0 0] [0.25 1];true",
		"(== (abs (- X_0 0.5)) 0.25)":                        "[0.75 0] [0.75 1];[0.25 0] [0.25 1];true",
		"(and (> (abs X_0) 0.5) (> (abs X_1) 0.25))":         "[0.5 0.25] [1 1];true",
		"(or (and (>= (abs X_0) 0.5) (>= Y_0 1)) (< X_1 0))": "[0.5 0] [1 1];true",
		"(>= (abs X_0) 2)":                                   "true",
		"(<= (abs X_0) 0.5)":                                 "[0 0] [0.5 1];true",
		"(== X_0 X_1)":                                       whole + "true",
		"(or (== X_0 X_1) (>= Y_0 1))":                       whole + "false",
		"(>= (* X_0 X_0) 0.25)":                              whole + "false",
		"(>= (abs (- X_0 X_1)) 0.25)":                        whole + "false",
		"(>= (abs (- (abs X_0) 0.5)) 0.25)":                  whole + "false",
		"(<= (+ X_0 X_1) 1.5)":                               whole + "false",
	} {
		problem, exact := loadDoubling(t, scalarDeclarations+scalarBox+"(assert "+assertion+")").Boxes(t.Context())
		var got strings.Builder
		for _, r := range problem.Regions {
			fmt.Fprintf(&got, "%v %v;", r.Lower, r.Upper)
		}
		if fmt.Fprint(&got, exact); got.String() != want {
			t.Errorf("%s: got %s, want %s", assertion, &got, want)
		}
	}
}

func TestBoxesWithTooManyHoles(t *testing.T) {
	query := scalarDeclarations + scalarBox
	for i := range 12 {
		query += fmt.Sprintf("(assert (>= (abs (- X_0 %v)) 0.01))", float64(i+1)/16)
	}
	if problem, exact := loadDoubling(t, query).Boxes(t.Context()); exact || len(problem.Regions) != 11 {
		t.Errorf("got %d boxes, and exact is %t", len(problem.Regions), exact)
	}
}

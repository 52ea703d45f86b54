package instance

import (
	"strings"
	"testing"
)

func TestDescribe(t *testing.T) {
	box := scalarDeclarations + scalarBox
	for query, want := range map[string]string{
		equalNetworks: `VNN-LIB 2.0 query over 4 inputs and 4 outputs of the networks f, g (equal to f).
It has 1 case in 1 input box. The box varies 3 inputs, by at most 1.
  X[0] from 0 to 1
  X[1] from 0 to 1
  A[0] from 0 to 1
It holds 1 pair of inputs equal.
The property is violated if, for such an input, all of these hold:
  A[0] == X[0]
  Y[1] < B[1]
`,
		box + "(assert (or (and (>= Y_0 Y_1)) (<= Y_1 Y_0)))":                               "some other output is at least Y_1.\n",
		box + "(assert (or (and (< X_0 0.5) (> (* 2 (- Y_0 Y_1)) 1)) (not (= Y_0 (- 1)))))": "any of these hold:\n  X_0 < 0.5 and 2 * (Y_0 - Y_1) > 1\n  not (Y_0 == -1)\n",
		box + "(assert (and (<= X_1 1) (>= Y_0 1) (>= (abs (- X_0 0.5)) 0.25)))":            "all of these hold:\n  |X_0 - 0.5| >= 0.25\n  Y_0 >= 1\n",
		box + "(assert (not (<= (abs X_0) 0.25)))":                                          "for such an input, not (|X_0| <= 0.25).\n",
		box + "(assert (!= X_0 0.5))":                                                       "for such an input, X_0 != 0.5.\n",
		box + "(assert (<= (abs X_0) 0.25))":                                                "every such input violates the property.\n",
		box + "(assert (> X_0 1))":                                                          "No input meets the constraints, so the property holds whatever the network computes.\n",
		box:                                                                                 "every such input violates the property.\n",
	} {
		if got := loadDoubling(t, query).Describe(); !strings.HasSuffix(got, want) {
			t.Errorf("got\n%s\nwant it to end in\n%s", got, want)
		}
	}
}

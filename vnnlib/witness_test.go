package vnnlib

import (
	"slices"
	"strings"
	"testing"
)

const twoNetworks = header2 + `(declare-network g (declare-input A float32 [1])
	(declare-hidden H float32 [1] "h") (declare-output B int64 [1]))`

func TestWitnessFormats(t *testing.T) {
	for _, c := range []struct {
		query           string
		inputs, outputs []float64
		want            string
	}{
		{header1 + "(assert (< X_0 1))", []float64{float64(float32(0.1)), -1e-7}, []float64{3}, "((X_0 0.10000000149011612)\n (X_1 -0.0000001)\n (Y_0 3.0))\n"},
		{twoNetworks + "(assert (< Y 1))", []float64{1, 2, 3}, []float64{4, 5, 6},
			"X float32 [1,2]\n1.0\n2.0\nY float32 []\n4.0\nA float32 [1]\n3.0\nH float32 [1]\n6.0\nB int64 [1]\n5\n"},
	} {
		q := mustParse(t, c.query)
		var got strings.Builder
		if err := q.WriteWitness(&got, c.inputs, c.outputs); err != nil || got.String() != c.want {
			t.Errorf("got %q, %v, want %q", got.String(), err, c.want)
		}
		for _, text := range []string{c.want, "sat\r\n\r\n" + strings.NewReplacer("\n", " \r\n", "float32", "Real", ",", ", ").Replace(c.want)} {
			if inputs, err := q.ParseWitness("w", text); err != nil || !slices.Equal(inputs, c.inputs) {
				t.Errorf("%q: got %v, %v", text, inputs, err)
			}
		}
		if q.WriteWitness(&got, c.inputs[1:], c.outputs) == nil {
			t.Error("too few inputs were written")
		}
	}
}

func TestMalformedWitnesses(t *testing.T) {
	first, second := mustParse(t, header1+"(assert (< X_0 1))"), mustParse(t, header2+"(assert (< Y 1))")
	for _, c := range []struct {
		query      *Query
		text, want string
	}{
		{first, "unsat", `w:1:1: unexpected "unsat", expected "(" to open a VNN-LIB 1.0 witness`},
		{first, "((X_1 0)(X_0 0))", `w:1:3: unexpected "X_1", expected X_0 or Y_0`},
		{first, "((X_0 0))", `w:1:9: the witness has 1 inputs, expected 2`},
		{first, "((X_0 (- 1)))", `w:1:7: unexpected "(", expected a number`},
		{first, "((X_0 0)(X_1 0)", `w:1:16: the witness ends where "(" or ")" is expected`},
		{second, "((X_0 0))", `w:1:1: unexpected "(", expected "X float32 [1,2]"`},
		{second, "X float64 [1,2]", `w:1:3: unexpected "float64", expected the type in "X float32 [1,2]"`},
		{second, "X float32 [2]", `w:1:12: unexpected "2", expected the shape in "X float32 [1,2]"`},
		{second, "X real [1,2]\n1\n2\n", `w:4:1: the witness ends where "Y float32 []" is expected`},
		{second, "X real [1,2]\n1\n2\nY real []\n3\n4", `w:6:1: unexpected "4", expected the end of the witness`},
	} {
		if _, err := c.query.ParseWitness("w", c.text); err == nil || err.Error() != c.want {
			t.Errorf("%q\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func FuzzParseWitness(f *testing.F) {
	queries := []*Query{mustParse(f, header1+"(assert (< X_0 1))"), mustParse(f, header2+"(assert (< Y 1))")}
	f.Add("sat\n((X_0 1e-3)\n(X_1 2)(Y_0 nan))")
	f.Add("X real [1,2]\n1\n2\nY real []\n3\n")
	f.Fuzz(func(t *testing.T, text string) {
		for _, q := range queries {
			if inputs, err := q.ParseWitness("w", text); err == nil && len(inputs) != q.inputs {
				t.Errorf("%q gives %d inputs", text, len(inputs))
			}
		}
	})
}

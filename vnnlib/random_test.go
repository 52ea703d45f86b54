package vnnlib

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// randomText writes a valid query of either version, in a random layout.
func randomText(rng *rand.Rand) string {
	pick := func(options ...string) string { return options[rng.IntN(len(options))] }
	gap := func() string { return pick(" ", " ", " ", "  ", "\t", "\n", "\r\n", " ; é (\n", ";\r") }
	form := func(parts ...string) string {
		text := "(" + pick("", "", "", gap()) + parts[0]
		for _, part := range parts[1:] {
			text += gap() + part
		}
		return text + pick("", "", "", gap()) + ")"
	}
	several := func(op string, item func() string) string {
		parts := []string{op}
		for range 1 + rng.IntN(3) {
			parts = append(parts, item())
		}
		return form(parts...)
	}
	text := form("declare-const", "X_1", "Real") + form("declare-fun", "X_0", "()", "Real") + "(declare-const Y_0 Real)"
	variables := []string{"X_0", "X_1", "Y_0"}
	if rng.IntN(2) == 0 {
		text = form("vnnlib-version", pick("<2.0>", "2.0")) +
			form("declare-network", "f", form("declare-input", "A", "Real", "[2, 3]"),
				form("declare-hidden", "H", "real", "[2]", `"a \"b\" ;c"`), form("declare-output", "B", "real", "[]")) +
			form("declare-network", "g", form(pick("equal-to", "isomorphic-to"), "f"),
				form("declare-input", "X_0", "real", "[2,3]"), form("declare-output", "D", "real", "[ ]")) +
			"(declare-network h (declare-input E real [1, 1]) (declare-output F real [1]))(declare-network i (equal-to h) (declare-output G real [1]) (declare-input I real [1,1]))"
		variables = []string{"A[0,0]", "A[1, 2]", "A [ 1 , 0 ]", "X_0[0,1]", "H[1]", "B", "D", "G[0]"}
	}
	var term, formula func(depth int) string
	term = func(depth int) string {
		switch n := rng.IntN(7); {
		case n == 0 && depth > 0:
			return several(pick("+", "-", "*"), func() string { return term(depth - 1) })
		case n < 4:
			return pick(variables...)
		}
		return pick("0", "1.0", "-2", "+3", ".5", "7.", "-1e-5", "2.5E+3", "1e400", randomDecimal(rng))
	}
	formula = func(depth int) string {
		switch n := rng.IntN(8); {
		case n < 3 && depth > 0:
			return several(pick("and", "or"), func() string { return formula(depth - 1) })
		case n == 3 && depth > 0:
			return form("not", formula(depth-1))
		case n == 4:
			return form(term(2), pick("<", ">=", "=="), term(2))
		}
		return form(pick("<=", "<", ">=", ">", "==", "=", "!=", "distinct"), term(2), term(2))
	}
	for range 1 + rng.IntN(3) {
		text += gap() + form("assert", formula(3))
	}
	return text + pick("", "\n", "(check-sat)", "; the end")
}

func randomDecimal(rng *rand.Rand) string {
	switch rng.IntN(5) {
	case 0:
		return strconv.FormatFloat(rng.NormFloat64(), 'g', -1, 64)
	case 1: // exact, or just not
		return strconv.FormatFloat(float64(rng.IntN(1<<20))/(1<<18), 'f', 12+rng.IntN(20), 64)
	case 2: // around the ties between integers
		return strconv.FormatUint(1<<(53+rng.IntN(11))+rng.Uint64N(4096), 10)
	case 3:
		return fmt.Sprintf("%de%d", rng.Int64()>>rng.IntN(63), rng.IntN(700)-360)
	}
	return fmt.Sprintf("-%d.%0*d", rng.IntN(3), rng.IntN(28), rng.Int64()>>rng.IntN(63))
}

// meaning lists all that a query holds, apart from where it stood in the text.
func meaning(q *Query) []any {
	all := []any{q.Version, q.Networks, q.inputs, q.outputs}
	for _, a := range q.assertions {
		all = append(all, a.root)
	}
	for i, n := range q.nodes {
		if n.op() == Constant {
			all = append(all, Expr{q, int32(i)}.Number())
		} else {
			all = append(all, n)
		}
	}
	return all
}

// checkRoundTrip checks that the fast path and the grammar agree on text, and that a query
// survives printing. It returns the fast path's error.
func checkRoundTrip(t *testing.T, text string) error {
	t.Helper()
	fast, err := parse(t.Context(), "q", text, true)
	slow, slowErr := parse(t.Context(), "q", text, false)
	if (err == nil) != (slowErr == nil) {
		t.Fatalf("fast path: %v\ngrammar: %v\n%q", err, slowErr, text)
	}
	if err != nil {
		return err
	}
	again, err := Parse(t.Context(), "q", fast.String())
	if err != nil {
		t.Fatalf("%v in the print of %q", err, text)
	}
	if want := meaning(slow); !reflect.DeepEqual(meaning(fast), want) || !reflect.DeepEqual(meaning(again), want) {
		t.Fatalf("%q\nfast path: %v\ngrammar: %v\nprinted: %v", text, fast, slow, again)
	}
	return nil
}

func TestRandomQueriesRoundTrip(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		text := randomText(rng)
		if err := checkRoundTrip(t, text); err != nil {
			t.Fatalf("%v in %q", err, text)
		}
		for range 4 { // damaged copies are refused by both, or read alike
			at := rng.IntN(len(text))
			_ = checkRoundTrip(t, text[:at]+[]string{"", " ", "(", ")", "0", "-", "[", "=", "\x00"}[rng.IntN(9)]+text[at+rng.IntN(2):])
		}
	}
}

func TestNumbersAreRoundedExactly(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	texts := strings.Fields("0 -0.0 1 0.5 0.1 -5e-324 1e-400 1e400 -1e400 9007199254740993 9007199254740995 0.100000001490116119384765625 18446744073709551616")
	for range 50_000 {
		texts = append(texts, randomDecimal(rng))
	}
	for _, text := range texts {
		got, end, ok := scanNumber(text, 0)
		exact, _ := new(big.Rat).SetString(text)
		near, _ := strconv.ParseFloat(text, 64)
		if _, side := nearest(exact); !ok || end != len(text) || got.near != near || got.side != side {
			t.Fatalf("%s: got %v on side %d, want %v on side %d", text, got.near, got.side, near, side)
		}
	}
}

func TestNumbersCompareExactly(t *testing.T) {
	var ascending []Number
	for _, text := range strings.Fields("-1e401 -1e400 -1e-400 0 1e-400 0.1 0.10000000000000000001 0.1000000000000000055511151231257827021181583404541015625 1/3 1e400") {
		r, _ := new(big.Rat).SetString(text)
		n := NumberOf(r)
		if n.Rat().Cmp(r) != 0 || n.Floor() > n.Float() || n.Ceil() < n.Float() || (n.Floor() == n.Ceil()) != (n.side == 0) {
			t.Errorf("%s: %v lies in [%v, %v]", text, n.Rat(), n.Floor(), n.Ceil())
		}
		ascending = append(ascending, n)
	}
	for i, n := range ascending {
		if at := slices.IndexFunc(ascending, func(m Number) bool { return m.Cmp(n) >= 0 }); at != i || n.Cmp(NumberOf(n.Rat())) != 0 {
			t.Errorf("number %d sorts at %d", i, at)
		}
	}
}

func FuzzParse(f *testing.F) {
	rng := rand.New(rand.NewPCG(3, 3))
	for range 20 {
		f.Add(randomText(rng))
	}
	f.Fuzz(func(t *testing.T, text string) { _ = checkRoundTrip(t, text) })
}

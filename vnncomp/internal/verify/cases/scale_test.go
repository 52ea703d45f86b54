package cases

import (
	"fmt"
	"strings"
	"testing"

	"deepmip/vnnlib"
)

// repeated joins a format's text for each number below n. The format gets that number, and the ends of a range.
func repeated(n int, format string) string {
	var text strings.Builder
	for i := range n {
		centre := float64(i%251) / 251
		fmt.Fprintf(&text, format, i, centre-1.0/255, centre+1.0/255)
	}
	return text.String()
}

// robustnessQueries bound each input and compare 100 outputs, in the ways that people write that.
var robustnessQueries = map[string]func(inputs int) string{
	"1.0": func(inputs int) string {
		return constants(inputs) +
			repeated(inputs, "(assert (>= X_%[1]d %[2]v))\n(assert (<= X_%[1]d %[3]v))\n") +
			"(assert (or " + repeated(99, "(and (>= Y_%[1]d Y_99))\n") + "))"
	},
	"2.0": func(inputs int) string {
		return fmt.Sprintf("(vnnlib-version <2.0>)\n(declare-network f (declare-input X real [%d]) (declare-output Y real [100]))\n", inputs) +
			repeated(inputs, "(assert (>= X[%[1]d] %[2]v))\n(assert (<= X[%[1]d] %[3]v))\n") +
			"(assert (or " + repeated(99, "(and (>= Y[%[1]d] Y[99]))\n") + "))"
	},
	"box in a disjunct": func(inputs int) string {
		box := repeated(inputs, "(>= X_%[1]d %[2]v) (<= X_%[1]d %[3]v)\n")
		return constants(inputs) + "(assert (or (and " + box + "(>= Y_0 Y_1)) (and " + box + "(>= Y_2 Y_1))))"
	},
}

func constants(inputs int) string {
	return repeated(inputs, "(declare-const X_%[1]d Real)\n") + repeated(100, "(declare-const Y_%[1]d Real)\n")
}

// BenchmarkInputs shows how parsing and building grow with the number of inputs.
func BenchmarkInputs(b *testing.B) {
	for name, query := range robustnessQueries {
		for _, inputs := range []int{3072, 30720} {
			b.Run(fmt.Sprintf("%s/%d", name, inputs), func(b *testing.B) {
				benchmarkText(b, name, query(inputs))
			})
		}
	}
}

func benchmarkText(b *testing.B, name, text string) {
	b.Helper()
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		query, err := vnnlib.Parse(b.Context(), name, text)
		if err == nil {
			_, err = Build(b.Context(), query)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}

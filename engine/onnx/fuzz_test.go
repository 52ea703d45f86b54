package onnx_test

import (
	"math/rand/v2"
	"regexp"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops"
)

// lowerAny must end in an error or a well-formed graph. Small limits keep it quick.
func lowerAny(t *testing.T, data []byte) {
	m, err := decode.Parse(data, decode.NewBudget(t.Context(), 1<<21))
	if err != nil {
		return
	}
	result, err := lower.Model(m, lower.Options{}, core.Limits{Elements: 1 << 12, Cases: 1 << 8})
	if err != nil || result.Refusal() != nil {
		return
	}
	g, declared := result.Graph, 0
	checkGraph(t, g)
	for _, port := range result.Outputs {
		declared += port.Len()
	}
	if got := len(graph.Pick(graph.Eval[float64](g, sample(g.Inputs)), g.Outputs)); got != declared {
		t.Errorf("got %d outputs, but their shapes hold %d", got, declared)
	}
}

// FuzzBytes mutates the encoding of the examples.
func FuzzBytes(f *testing.F) {
	for _, e := range examples() {
		f.Add(encode(e.text))
	}
	f.Fuzz(lowerAny)
}

// FuzzNodes changes the numbers and operators of an example and keeps the encoding valid, which
// reaches far more of the lowerings.
func FuzzNodes(f *testing.F) {
	const batch = 100 // models from one seed, as each is far quicker than a call from the fuzzer
	list, operators := examples(), ops.Names()
	for i := range 50 {
		f.Add(uint64(i))
	}
	words := regexp.MustCompile(`([a-z]+\.)*\b[A-Z]\w+ |-?\d[\d.]*(e\d+)?|:[\dx]+`)
	numbers := []string{"0", "0", "1", "1", "2", "3", "5", "-1", "-2", "-7", "4000", "2147483647", "9223372036854775807", "-9223372036854775808"}
	shapes := []string{":", ":1", ":3", ":1x1", ":2x3", ":1x2x3", ":1x1x4x4"}
	mutate := func(random *rand.Rand, text string) string {
		choose := func(from []string) string { return from[random.IntN(len(from))] }
		odds := 1 + len(words.FindAllString(text, -1))/2
		return words.ReplaceAllStringFunc(text, func(word string) string {
			switch {
			case random.IntN(odds) != 0:
				return word
			case word[0] == ':':
				return choose(shapes)
			case word[0] >= 'A':
				return choose(operators) + " "
			}
			return choose(numbers)
		})
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		random := rand.New(rand.NewPCG(seed, 0))
		var text string
		defer func() { t.Log("the last model:", text) }()
		for range batch {
			text = mutate(random, list[random.IntN(len(list))].text)
			lowerAny(t, (&model{frozen: random.IntN(4) == 0, hollow: random.IntN(4) == 0}).nodes(text).encode())
		}
	})
}

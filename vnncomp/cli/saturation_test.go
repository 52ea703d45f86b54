package cli

import (
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// Near (200, 200), the sum is about 45,400 if it is exact, and 32,767 if it saturates.
var int8Sum = fixture.Model(
	fixture.Input("x", fixture.Float32, 1, 2),
	fixture.Initializer("one", nil, 1),
	fixture.Int8Initializer("stored", []int{2, 1}, 127, 100),
	fixture.Node("q", "QuantizeLinear", "x", "one"),
	fixture.Node("d", "DequantizeLinear", "q", "one"),
	fixture.Node("w", "DequantizeLinear", "stored", "one"),
	fixture.Node("y", "MatMul", "d", "w"),
	fixture.Output("y", fixture.Float32, 1, 1),
)

func int8SumQuery(assertion string) string {
	return `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
		(assert (and (>= X_0 199) (<= X_0 201) (>= X_1 199) (<= X_1 201) ` + assertion + `))`
}

func int8SumAtMost(limit string) string { return int8SumQuery("(<= Y_0 " + limit + ")") }

func TestProofThatSaturationBreaks(t *testing.T) {
	withoutRuntime(t)
	model := save(t, "int8.onnx", int8Sum)
	deepmip(t, "verify", model, save(t, "low.vnnlib", int8SumAtMost("40000"))).expect(0, `^unknown\n`, `without VNNI saturates the int8 sums of .*MatMul`)
	deepmip(t, "verify", model, save(t, "low.vnnlib", int8SumAtMost("30000"))).expect(0, `^unsat\n`, `^$`)
}

// Whichever kind this processor is, one of the two flags names the other.
func TestInt8SumsMeanTheSameOnEveryProcessor(t *testing.T) {
	model, witness := save(t, "int8.onnx", int8Sum), save(t, "witness", saturatingSum.witness)
	low, high := save(t, "low.vnnlib", int8SumAtMost("40000")), save(t, "high.vnnlib", int8SumQuery("(>= Y_0 40000)"))
	for _, c := range []struct{ sums, holds, fails, label string }{{"exact", low, high, "1"}, {"saturating", high, low, "0"}} {
		flag := "--int8-sums=" + c.sums
		deepmip(t, "verify", model, c.holds, flag).expect(0, `^unsat\n`, `^$`)
		deepmip(t, "verify", model, c.fails, flag).expect(0, `^sat\n`, `^$`)
		deepmip(t, "check", model, c.holds, witness, flag).expect(1, `^rejected\n`, `^$`)
		asked := `"onnxruntime":false`
		if onnxruntime.Available() == nil && onnxruntime.Saturates() == (c.sums == saturating) {
			asked = `"onnxruntime":true`
		}
		deepmip(t, "check", model, c.fails, witness, flag, "--json").expect(0, `"grade":"strict".*`+asked, `^$`)
		sample := save(t, "sample.csv", c.label+",200,200")
		if got := verdicts(t, "", model, sample, flag, "--label-column=first", "--scale=1", "--no-clip", "--epsilon=1", "--threshold=40000"); got != "p" {
			t.Errorf("%s: got %s", flag, got)
		}
	}
}

package cli

import (
	"testing"

	"deepmip/vnncomp/internal/fixture"
)

// The sum is about 45,400 if it is exact, and 32,767 if it saturates.
func TestProofThatSaturationBreaks(t *testing.T) {
	model := save(t, "int8.onnx", fixture.Model(
		fixture.Input("x", fixture.Float32, 1, 2),
		fixture.Initializer("one", nil, 1),
		fixture.Int8Initializer("stored", []int{2, 1}, 127, 100),
		fixture.Node("q", "QuantizeLinear", "x", "one"),
		fixture.Node("d", "DequantizeLinear", "q", "one"),
		fixture.Node("w", "DequantizeLinear", "stored", "one"),
		fixture.Node("y", "MatMul", "d", "w"),
		fixture.Output("y", fixture.Float32, 1, 1),
	))
	atMost := func(limit string) string {
		return save(t, "low.vnnlib", `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
			(assert (>= X_0 199)) (assert (<= X_0 201)) (assert (>= X_1 199)) (assert (<= X_1 201)) (assert (<= Y_0 `+limit+`))`)
	}
	deepmip(t, "verify", model, atMost("40000")).expect(0, `^unknown\n`, `fails where they saturate`)
	deepmip(t, "verify", model, atMost("40000"), "--int8-sums", "exact").expect(0, `^unsat\n`, `^$`)
	deepmip(t, "verify", model, atMost("40000"), "--int8-sums", "saturating").expect(0, `^sat\n`, `^$`)
	deepmip(t, "verify", model, atMost("30000")).expect(0, `^unsat\n`, `^$`)
}

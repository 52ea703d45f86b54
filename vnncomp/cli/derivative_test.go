package cli

import "testing"

// slopeQuery asserts something of the network y = 2·max(|relu(x0) - 1/2|, |relu(x1) - 1/2|) over [-1, 1]².
func slopeQuery(t *testing.T, assertion string) string {
	t.Helper()
	return save(t, "slope.vnnlib", `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
(assert (<= -1 X_0 1)) (assert (<= -1 X_1 1))
(assert `+assertion+")")
}

func TestDerivatives(t *testing.T) {
	deepmip(t, "verify", distance, slopeQuery(t, "(> (derivative Y_0 X_0) 2.1)"), "--json").expect(0, `"unsat","arithmetic":"real"`, `^$`)
	deepmip(t, "verify", distance, slopeQuery(t, "(> (derivative Y_0 Y_0) 1)")).expect(1, `^$`, `slope.vnnlib:3:28: .*expected the input`)
	deepmip(t, "verify", distance, slopeQuery(t, "(> (derivative (ite (> X_0 0) Y_0 0) X_0) 1)")).expect(1, ``, `term with ite`)

	steep := slopeQuery(t, "(> (derivative Y_0 X_0) 1.9)")
	deepmip(t, "verify", distance, steep).expect(0, `^sat\n`, `^$`)
	deepmip(t, "inspect", distance, steep).expect(0, `derivative\(Y_0, X_0\)`, `^$`)
	deepmip(t, "optimize", distance, steep, "--minimize", "(derivative Y_0 X_0)").expect(0, `^optimal\nlower 1.9999`, `real arithmetic`)
	for witness, want := range map[string]struct {
		code  int
		grade string
	}{
		"((X_0 0.875) (X_1 0.5) (Y_0 0))": {0, "^strict"},
		"((X_0 0.125) (X_1 0.5) (Y_0 0))": {1, "^rejected"},
		"((X_0 0.5) (X_1 0.5) (Y_0 0))":   {0, "^too close to call\n.*kink"},
	} {
		deepmip(t, "check", distance, steep, save(t, "witness", witness)).expect(want.code, want.grade, ``)
	}
}

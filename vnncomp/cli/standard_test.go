package cli

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnEqualNetworkTakesNoModel(t *testing.T) {
	query := save(t, "q.vnnlib", `(vnnlib-version <2.0>)
(declare-network f (declare-input A real [2]) (declare-output B real [1]))
(declare-network g (equal-to f) (declare-input C real [2]) (declare-output D real [1]))
(assert (and (>= A[0] 0) (<= A[0] 1) (>= A[1] 0) (<= A[1] 1) (>= C[0] 0) (<= C[0] 1) (>= C[1] 0) (<= C[1] 1)))
(assert (> B[0] (+ D[0] 100)))`)
	f, g := "--network=f="+distance, "--network=g="+distance
	deepmip(t, "verify", query, f).expect(0, `^unsat`, ``)
	deepmip(t, "verify", query, f, g).expect(1, `^$`, "network g is equal-to another")
	deepmip(t, "verify", query, f, g, "--lenient").expect(0, `^unsat`, ``)
	deepmip(t, "verify", fmt.Sprintf("[('f', '%s'), ('g', '%[1]s')]", filepath.ToSlash(distance)), query).expect(0, `^unsat`, ``)
}

func TestMachineTypesNeedAKnownRounding(t *testing.T) {
	const text = `(vnnlib-version <2.0>)
(declare-network f (declare-input X float32 [1,2]) (declare-output Y float32 [1,1]))
(assert (and (>= X[0,0] 0) (<= X[0,0] 1) (>= X[0,1] 0) (<= X[0,1] 1)))
(assert (> Y[0,0] 9))`
	model, typed := testModel("einsum"), save(t, "typed.vnnlib", text)
	deepmip(t, "verify", model, typed).expect(1, `^$`, "typed.vnnlib declares machine types.*Einsum")
	deepmip(t, "verify", model, typed, "--arithmetic=auto").expect(0, `^unsat`, ``)
	deepmip(t, "verify", model, typed, "--lenient").expect(0, `^unsat`, ``)
	deepmip(t, "verify", model, save(t, "real.vnnlib", strings.ReplaceAll(text, "float32", "real"))).expect(0, `^unsat`, ``)
	deepmip(t, "verify", model, save(t, "sat.vnnlib", strings.Replace(text, "9", "0.5", 1))).expect(0, `^sat`, ``)
}

package cli

import "testing"

// negation is -relu(x), for x normalised from 10 ± 2.
const negation = "2,1,1,1\n1,1,1\n0\n-99\n99\n10,0\n2,1\n1\n0\n-1\n0\n"

func TestModelFlags(t *testing.T) {
	model := save(t, "net.nnet", negation)
	query := save(t, "low.vnnlib", `(declare-const X_0 Real) (declare-const Y_0 Real)
		(assert (>= X_0 10)) (assert (<= X_0 12)) (assert (<= Y_0 -2))`)
	deepmip(t, "verify", model, query).expect(0, `^sat\n`, `^$`)
	deepmip(t, "verify", model, query, "--normalize").expect(0, `^unsat\n`, `^$`)
	deepmip(t, "verify", model, query, "--output", "relu1", "--int8-sums", "saturating").expect(0, `^unsat\n`, `^$`)
	deepmip(t, "verify", model, query, "--output", "relu1", "--output", "Y").expect(1, `^$`, `choose among \["relu1" "Y"\] with --output`)
	deepmip(t, "inspect", model, "--output", "relu1", "--input-shape", "X=[1, 1]").expect(0, `output +relu1`, `^$`)
	deepmip(t, "inspect", model, "--input-shape", "3x1").expect(1, `^$`, "the fixed length 1 on axis 0")
	deepmip(t, "inspect", model, "--input-shape", "3xN").expect(2, `^$`, "expected positive lengths")
	deepmip(t, "inspect", model, "--input-shape", "X=1", "--input-shape", "X=2").expect(2, `^$`, "a second shape")
	deepmip(t, "verify", model, holds).expect(1, `^$`, "unless --input-shape")

	data := save(t, "data.csv", "x,y\n3,3\n")
	deepmip(t, "robustness", model, data, "--output", "relu1", "--label-column", "y", "--scale", "1", "--no-clip",
		"--epsilon", "0.1", "--tolerance", "0.2", "--strict").expect(0, "", "")
	deepmip(t, "robustness", model, data, "--output", "relu1", "--epsilon", "0.1", "--suite", t.TempDir()).expect(2, `^$`, "--suite cannot go with")
}

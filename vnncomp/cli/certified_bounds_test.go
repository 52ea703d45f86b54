package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const wholeSquare = `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real) (assert (and (<= -1 X_0 1) (<= -1 X_1 1)))`

func TestOptimaAndBoundsHaveCertificates(t *testing.T) {
	dir, model := t.TempDir(), example("distance.onnx")
	// The constraints on the output do not count for bounds, but those on inputs beside them do.
	parts := save(t, "parts.vnnlib", wholeSquare+`(assert ; of two parts :)
		(or (and (<= 0.4 X_0 0.5) (<= 0.4 X_1 0.5) (>= Y_0 0.1)) (not (or (< X_0 0.6) (> X_0 0.7) (< X_1 0.6) (> X_1 0.7) (< Y_0 0.3)))))`)
	for name, test := range map[string]struct {
		args []string
		last string // how the query ends
	}{
		"most":   {[]string{"optimize", model, parts, "--maximize", "Y_0 ; the distance"}, "distance\n 0.40"},
		"least":  {[]string{"optimize", model, parts, "--minimize", "(+ (abs X_0) (* 0.1 Y_0) 3)"}, "(assert (< (+ (abs X_0) (* 0.1 Y_0) 3) 3.41"},
		"slope":  {[]string{"optimize", model, parts, "--maximize", "(derivative Y_0 X_0)", "--gap", "0.01"}, "(assert (> (derivative Y_0 X_0) 2.0"},
		"none":   {[]string{"optimize", model, example("distance.vnnlib"), "--maximize", "Y_0"}, "(assert (>= Y_0 1.25))"},
		"bounds": {[]string{"bounds", model, parts}, "(> Y_0 0.40"},
	} {
		stem := filepath.Join(dir, name)
		deepmip(t, append(test.args, "--certificate", stem+".cert", "--json", "--timeout", "60")...).expect(0, `"certificate":".*\.cert","query":".*\.vnnlib"`, `^$`)
		if query := string(must(os.ReadFile(stem + ".vnnlib"))); !strings.Contains(query, test.last) {
			t.Errorf("%s: the query lacks %q:\n%s", name, test.last, query)
		}
	}
	deepmip(t, "check", model, dir).expect(0, `\n5 valid, 0 rejected\n$`, `^$`)
	deepmip(t, "bounds", model, parts, "--certificate", filepath.Join(dir, "most.cert")).expect(0, `Y_0`, `bounds hold`) // over an earlier pair
}

func TestBoundsOnNetworksThatFeedEachOtherHaveACertificate(t *testing.T) {
	fed := save(t, "fed.vnnlib", `(vnnlib-version <2.0>) (declare-network f (declare-input A float32 [1,2]) (declare-output U float32 [1,2]))
		(declare-network g (declare-input B float32 [1,2]) (declare-output V float32 [1,1]))
		(assert (and (<= 0.1 A[0,0] 0.7) (<= 0.1 A[0,1] 0.3) (== B[0,0] U[0,0]) (== U[0,1] B[0,1]) (> V[0,0] 7.0)))`)
	dir, networks := t.TempDir(), []string{"--network", "f=" + example("brighter.onnx"), "--network", "g=" + example("distance.onnx")}
	deepmip(t, append([]string{"bounds", fed, "--arithmetic", "machine", "--json", "--certificate", filepath.Join(dir, "all.cert")}, networks...)...).
		expect(0, `"certificate":`, `^$`)
	deepmip(t, append([]string{"check", dir}, networks...)...).expect(0, `\n1 valid, 0 rejected\n$`, `^$`)
}

// The lower and the upper bounds are proved in different parts, and all values are so near 0 that either part nearly covers both.
func TestBoundsInATinyBallHaveACertificate(t *testing.T) {
	ball := save(t, "ball.vnnlib", `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real) (declare-const Y_1 Real)
		(assert (<= (+ (* X_0 X_0) (* X_1 X_1)) 1e-12))`)
	dir, model := t.TempDir(), example("brighter.onnx")
	deepmip(t, "bounds", model, ball, "--json", "--certificate", filepath.Join(dir, "all.cert")).expect(0, `"certificate":`, ``)
	deepmip(t, "check", model, dir).expect(0, `\n1 valid, 0 rejected\n$`, `^$`)
}

func TestTheQueryOfACertificateReplacesNoOther(t *testing.T) {
	model, query, other := example("distance.onnx"), save(t, "square.vnnlib", wholeSquare), save(t, "other.vnnlib", wholeSquare)
	for _, path := range []string{query, other} {
		deepmip(t, "bounds", model, query, "--certificate", strings.TrimSuffix(path, "vnnlib")+"cert").expect(1, `^$`, filepath.Base(path))
	}
	endless := save(t, "endless.vnnlib", `(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real) (assert (>= X_0 0))`)
	deepmip(t, "optimize", model, endless, "--maximize", "Y_0", "--timeout", "1", "--certificate", filepath.Join(t.TempDir(), "most.cert")).
		expect(0, `upper \+Inf`, `no certificate, because no bound was proved`)
}

package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCertificateIsWrittenAndChecked(t *testing.T) {
	model, holds, violated := example("distance.onnx"), example("distance.vnnlib"), example("distance-violated.vnnlib")
	file := filepath.Join(t.TempDir(), "proof.cert")
	deepmip(t, "verify", model, violated, "--certificate", file).expect(0, `^sat\n`, `^$`)
	if _, err := os.Stat(file); err == nil {
		t.Error("a sat has a certificate")
	}
	deepmip(t, "verify", model, holds, "--certificate", file, "--arithmetic", "machine", "--json").expect(0, `"verdict":"unsat".*"certificate":".*proof.cert"`, `^$`)
	deepmip(t, "check", model, holds, file).expect(0, `^valid\nno input meets the query, in real or in machine arithmetic\n$`, `^$`)
	deepmip(t, "check", model, violated, file).expect(1, `^rejected\nit was made for another query`, `^$`)
	for _, n := range []int{5, 60, len(contents(file)) - 1} {
		deepmip(t, "check", model, holds, save(t, "cut", contents(file)[:n]), "--json").expect(1, `^{"grade":"rejected","reason":"the file `, `^$`)
	}

	deepmip(t, "verify", model, holds, "--certificate", file, "--arithmetic", "real").expect(0, `^unsat\n$`, `^$`)
	deepmip(t, "check", model, holds, file, "--json").expect(0, `^{"grade":"valid","arithmetic":"real"`, `^$`)
	deepmip(t, "check", model, holds, file).expect(0, `^valid\n.*in real arithmetic\n.*does not cover rounding.*rewrites`, `^$`)
}

func TestCertificateNeedsAPlace(t *testing.T) {
	model, query, dir := example("distance.onnx"), save(t, "query.vnnlib", contents(example("distance.vnnlib"))), t.TempDir()
	result := filepath.Join(dir, "result")
	for path, want := range map[string]string{
		query: "would overwrite", result: "would overwrite", dir: "is a folder", filepath.Join(dir, "missing", "file"): "there is no folder",
	} {
		deepmip(t, "verify", model, query, "--certificate", path, "--result", result).expect(1, `^$`, want)
	}
}

// The fixtures were written by earlier releases, and must stay valid. A certificate names values, cases and constraints
// by their numbers, so these also fix how the loader numbers the values of convolutions, pools and residual sums,
// and what the cases of a query are without its presolve.
func TestCertificateOfVersion1(t *testing.T) {
	in := func(name string) string { return filepath.Join("testdata", "certificate-1", name) }
	for _, folder := range []string{"", "pooled/", "residual/"} {
		model, query := in(folder+"model.onnx"), in(folder+"query.vnnlib")
		deepmip(t, "check", model, query, in(folder+"proof.cert")).expect(0, `^valid\n.*in real or in machine arithmetic`, `^$`)
		deepmip(t, "check", model, query, in(folder+"real.cert")).expect(0, `^valid\n.*in real arithmetic`, `^$`)
	}
	deepmip(t, "check", in("model.onnx"), in("presolved")).expect(0, `\n4 valid, 0 rejected\n$`, `^$`)
	deepmip(t, "check", in("model.onnx"), in("presolved/ellipsoid.vnnlib"), in("presolved/quadratic.cert")).expect(1, `another query`, `^$`)
}

// These state their own graphs, so they must stay valid however the loader and the presolve change. Never write them anew.
// In twins-real.cert, ReLUs whose arguments are multiples of one another have been merged.
func TestCertificateOfVersion2(t *testing.T) {
	in := func(name string) string { return filepath.Join("testdata", name) }
	const machine, reals = `^valid\n.*in real or in machine arithmetic`, `^valid\n.*in real arithmetic`
	for _, c := range []struct{ folder, certificate, want string }{
		{"certificate-1", "dense-machine", machine},
		{"certificate-1", "dense-real", reals},
		{"certificate-1/pooled", "pooled-machine", machine},
		{"certificate-1/residual", "residual-machine", machine},
		{"certificate-1/residual", "residual-real", reals},
		{"certificate-2", "twins-machine", machine},
		{"certificate-2", "twins-real", reals},
	} {
		deepmip(t, "check", in(c.folder+"/model.onnx"), in(c.folder+"/query.vnnlib"), in("certificate-2/"+c.certificate+".cert")).expect(0, c.want, `^$`)
	}
}

func TestCertificatesOfPresolvedQueries(t *testing.T) {
	folder, file := filepath.Join("testdata", "certificate-1"), filepath.Join(t.TempDir(), "proof.cert")
	model := filepath.Join(folder, "model.onnx")
	for _, name := range []string{"contradiction", "ellipsoid", "equality", "quadratic"} {
		query := filepath.Join(folder, "presolved", name+".vnnlib")
		deepmip(t, "verify", model, query, "--certificate", file).expect(0, `^unsat\n`, `^$`)
		deepmip(t, "check", model, query, file).expect(0, `^valid\n`, `^$`)
	}
}

func TestRobustnessWritesAFolderOfCertificates(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "proofs")
	run := func(flags ...string) []string {
		return append([]string{"robustness", brighter, pictures, "--certificates", dir}, flags...)
	}
	deepmip(t, run("--max-radius", "--norm", "2")...).expect(0, `safe at`, ``)
	deepmip(t, "check", brighter, dir).expect(0, `\n3 valid, 0 rejected\n$`, `^$`)
	deepmip(t, run("--epsilon", "0.1", "--json")...).expect(0, `"certificate":"[^"]*image_3.cert"`, ``)
	deepmip(t, "check", brighter, dir).expect(0, `^image_0.cert: valid \(machine arithmetic\)\nimage_3.cert: valid .*\n2 valid, 0 rejected\n$`, `^$`)

	// A query that asks for the opposite is violated.
	violated := strings.Replace(string(must(os.ReadFile(filepath.Join(dir, "image_0.vnnlib")))), "(>= Y_", "(<= Y_", 1)
	if err := errors.Join(os.Remove(filepath.Join(dir, "image_3.cert")), os.WriteFile(filepath.Join(dir, "image_0.vnnlib"), []byte(violated), 0o600)); err != nil {
		t.Fatal(err)
	}
	deepmip(t, "check", "--network", brighter, dir, "--json").expect(1, `^{"valid":0,"rejected":1,.*"image_0.cert".*another query`, `^$`)
	deepmip(t, run("--epsilon", "0.1")...).expect(1, `^$`, `image_3.vnnlib`) // which is no longer known for its own
	deepmip(t, run("--perturb", "brightness=0.1")...).expect(2, `^$`, `cannot go with --perturb`)
	deepmip(t, "check", brighter, t.TempDir()).expect(1, `^$`, `there is no certificate`)
}

func TestBatchCertifies(t *testing.T) {
	// The mean value theorem has no rule.
	slope := save(t, "slope.vnnlib", `(vnnlib-version <2.0>) (declare-network f (declare-input A real [2]) (declare-output U real [2]))
		(declare-network g (equal-to f) (declare-input B real [2]) (declare-output V real [2]))
		(assert (and (<= 0 A[0] 1) (<= 0 A[1] 1) (<= 0 B[0] 1) (== A[1] B[1]) (<= A[0] B[0]) (> U[0] V[0])))`)
	list := save(t, "instances.csv", fmt.Sprintf("%s,%s,60\n%[1]s,%[3]s,60\n%[4]s,%[5]s,60\n",
		example("distance.onnx"), example("distance.vnnlib"), example("distance-violated.vnnlib"), example("brighter.onnx"), slope))
	dir := t.TempDir()
	out, merged, page := filepath.Join(dir, "out"), filepath.Join(dir, "merged"), filepath.Join(dir, "report.html")
	deepmip(t, "batch", list, "--certify", "--out", out).expect(0, `Checked\n(?s:.*) 3 +2 +1 +0 +0 +0 +[0-9.]+ +1\n`, `slope.vnnlib: the certificate is absent: .*mean value`)
	deepmip(t, "batch", list, "--out", out).expect(1, `^$`, `made with --certify`)
	deepmip(t, "batch", list, "--certify", "--tool", dir, "--out", out).expect(1, `^$`, `does not go with --tool`)
	deepmip(t, "batch", "--merge", out, "--out", merged).expect(0, `Checked`, `^$`)
	kept := must(filepath.Glob(filepath.Join(merged, "certificates", "*", "*.cert")))
	if len(kept) != 1 {
		t.Fatalf("the folder keeps %v", kept)
	}
	deepmip(t, "check", example("distance.onnx"), example("distance.vnnlib"), kept[0]).expect(0, `^valid`, `^$`)
	deepmip(t, "score", merged, "--html", page).expect(0, `Checked\n(?s:.*) 100.0 +[0-9.]+ +1\n(?s:.*)slope.vnnlib is absent`, `^$`)
}

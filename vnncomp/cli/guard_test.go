package cli

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestVerifyReplacesNoInput(t *testing.T) {
	files := map[string]string{
		"n.onnx": fixture.Model(
			fixture.Input("x", fixture.Float32, 1, 2), fixture.Output("y", fixture.Float32, 1, 1),
			fixture.ExternalInitializer("w", []int{2, 1}, "Y.pb"), fixture.Node("y", "MatMul", "x", "w")),
		"Y.pb":     fixture.RawData(1, 1),
		"p.vnnlib": distanceV2,
	}
	dir := fixture.Tree(t, files)
	run := func(args ...string) *process {
		p := deepmip(t, args...)
		p.Dir = dir
		return p
	}
	names := []string{"n.onnx", "Y.pb", "p.vnnlib", filepath.Join(dir, "n.onnx"), filepath.Join("..", filepath.Base(dir), "p.vnnlib")}
	for name, link := range map[string]func(string, string) error{"soft": os.Symlink, "hard": os.Link} {
		if link(filepath.Join(dir, "n.onnx"), filepath.Join(dir, name)) == nil { // not every system has both
			names = append(names, name)
		}
	}
	const refusal = `would overwrite .*which this run reads`
	for _, name := range names {
		run("verify", "n.onnx", "p.vnnlib", "--result", name).expect(1, `^$`, refusal)
		run("verify", "p.vnnlib", "--network", "f=n.onnx", "--certificate", name).expect(1, `^$`, refusal)
		run("run-instance", "n.onnx", "p.vnnlib", name, "300").expect(1, `^$`, refusal)
		run("run-instance", "n.onnx", "p.vnnlib", name, "never").expect(1, `^$`, "seconds")
	}
	run("verify", "n.onnx", "p.vnnlib", "--serialise-assignments", ".").expect(1, `^$`, refusal)
	for name := range maps.Keys(files) {
		if fixture.Read(t, dir, name) != files[name] {
			t.Errorf("%s was replaced", name)
		}
	}
}

func TestAResultDoesNotHideAPackedInput(t *testing.T) {
	query := strings.TrimSuffix(save(t, "p.vnnlib.gz", contents(holds)), ".gz")
	deepmip(t, "verify", distance, query, "--result", query).expect(1, `^$`, "would overwrite")
	deepmip(t, "verify", distance, query).expect(0, `^unsat\n$`, `^$`)
}

func TestAssignmentsReplaceOnlyTheirOwnKind(t *testing.T) {
	query, dir := save(t, "v2.vnnlib", distanceV2), t.TempDir()
	for range 2 {
		deepmip(t, "verify", distance, query, "--serialise-assignments", dir).expect(0, `^sat\n$`, `^$`)
	}
	fixture.Write(t, filepath.Join(dir, "X.pb"), "my notes")
	deepmip(t, "verify", distance, query, "--serialise-assignments", dir).expect(1, `^$`, "X.pb, which is not from an earlier run")
	if got := fixture.Read(t, dir, "X.pb"); got != "my notes" {
		t.Errorf("X.pb holds %q", got)
	}
}

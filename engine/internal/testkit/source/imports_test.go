// Package source holds the tests that read the repository's source, and run none of it.
package source

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

// repository is the root of the module.
var repository = os.DirFS("../../../..")

// order lists every package. One may import only from the lines below its own. A name that ends in /... stands
// for a group of packages, which may also import each other.
var order = [][]string{
	{"cmd/deepmip", "scripts/notices", "engine/internal/testkit/...", "vnncomp/internal/testkit/..."},

	{"vnncomp/cli"},
	{"vnncomp"},
	{"vnncomp/internal/benchmark/...", "vnncomp/internal/robustness/..."},
	{"vnncomp/internal/verify/..."},
	{"vnncomp/internal/common/..."},

	{"engine/perturb"},
	{"vnnlib", "engine", "engine/onnx/..."},
	{"engine/network"},

	internal("portfolio"),
	internal("portfolio/solver"),
	internal("portfolio/run"),
	internal("deepmip"),
	internal("tighten"),
	internal("search/bab", "search/enumerate", "search/exact", "search/mip", "search/sat", "search/sat/solve"),
	internal("falsify/rounding"),
	internal("falsify/attack", "falsify/witness"),
	internal("bound/reduce"),
	internal("bound/device"),
	internal("bound/cells", "bound/crown", "bound/forward"),
	internal("bound"),
	internal("cert/record"),
	internal("cert/check", "cert/clausal"),
	internal("cert/match"),
	internal("cert/claim"),
	internal("presolve/meanvalue"),
	internal("presolve/prepare", "presolve/partial", "presolve/homogeneous"),
	internal("presolve/derivative", "presolve/simplify", "presolve/relational"),
	internal("noise"),
	internal("backend/plan", "backend/eval"),
	internal("backend/support", "backend/affine"),
	internal("backend/cpu", "backend/gen", "backend/opencl"),
	internal("lp", "highs"),
	internal("model/machine"),
	internal("model/graph"),
	internal("model/relax", "model/spec"),
	internal("tuning"),
	internal("work"),
	{"internal/gunzip"},
}

func internal(names ...string) (dirs []string) {
	for _, name := range names {
		dirs = append(dirs, "engine/internal/"+name)
	}
	return dirs
}

// place finds a package in the order. The line is -1 if it is not there.
func place(dir string) (line int, entry string) {
	for line, entries := range order {
		for _, entry := range entries {
			group, isGroup := strings.CutSuffix(entry, "/...")
			if dir == group || isGroup && strings.HasPrefix(dir, group+"/") {
				return line, entry
			}
		}
	}
	return -1, ""
}

// imports lists the packages of this module that each one imports, for any system, and leaves out tests.
func imports(t *testing.T) map[string][]string {
	t.Helper()
	found := map[string][]string{}
	err := fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		text, err := fs.ReadFile(repository, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, text, parser.ImportsOnly)
		if err != nil {
			return err
		}
		imported := found[path.Dir(name)]
		for _, spec := range file.Imports {
			if dir, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "deepmip/"); ours && !slices.Contains(imported, dir) {
				imported = append(imported, dir)
			}
		}
		found[path.Dir(name)] = imported
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func TestImportsRunDownTheOrder(t *testing.T) {
	used := map[string]bool{}
	for dir, imported := range imports(t) {
		line, entry := place(dir)
		if line < 0 {
			t.Errorf("%s has no place in the order: add it", dir)
			continue
		}
		used[entry] = true
		for _, other := range imported {
			if otherLine, otherEntry := place(other); otherLine >= 0 && otherLine <= line && otherEntry != entry {
				t.Errorf("%s imports %s, which does not stand below it", dir, other)
			}
		}
	}
	for _, entry := range slices.Concat(order...) {
		if !used[entry] {
			t.Errorf("the order lists %s, which is not a package", entry)
		}
	}
}

package check

import (
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/model/graph"
)

func sources(t *testing.T, name string) *build.Package {
	t.Helper()
	p, err := build.ImportDir(filepath.Join("..", "..", name), 0)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// Statements are counted, so that comments and line breaks cost nothing.
func TestItStaysSmall(t *testing.T) {
	for name, most := range map[string]int{"check": 1650, "match": 750, "claim": 750} {
		statements := 0
		for _, source := range sources(t, "cert/"+name).GoFiles {
			file, err := parser.ParseFile(token.NewFileSet(), filepath.Join("..", name, source), nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			for node := range ast.Preorder(file) {
				_, isStatement := node.(ast.Stmt)
				if _, isBlock := node.(*ast.BlockStmt); isStatement && !isBlock {
					statements++
				}
			}
		}
		t.Log(name, "has", statements, "statements")
		if statements > most {
			t.Errorf("package %s has %d statements; docs/certificates.md promises at most %d", name, statements, most)
		}
	}
}

// vectorRoutines is the one library that the checker may use. The solver's passes have kernels of their own.
const vectorRoutines = "gonum.org/v1/gonum/floats"

func TestItTrustsNothingThatSearches(t *testing.T) {
	trusted := []string{"cert/check", "cert/match", "cert/claim", "presolve/derivative", "model/graph", "model/relax", "model/machine"}
	for _, name := range trusted {
		p := sources(t, name)
		if len(p.SFiles)+len(p.CgoFiles)+len(p.IgnoredGoFiles) > 0 {
			t.Errorf("%s is not plain Go", name)
		}
		for _, path := range p.Imports {
			standard := !strings.Contains(path, ".") && !strings.HasPrefix(path, "deepmip/") && path != "unsafe"
			if !standard && path != vectorRoutines && !slices.Contains(trusted, strings.TrimPrefix(path, "deepmip/engine/internal/")) {
				t.Errorf("%s imports %s", name, path)
			}
		}
	}
}

// A field that the checker overlooks could change what a layer means.
func TestItKnowsEveryFieldOfALayer(t *testing.T) {
	for want, layer := range map[string]any{
		"Blocks Entries Bias WeightErr BiasErr": graph.Affine{},
		"Rows Cols W":                           graph.Block{},
		"F In":                                  graph.Apply{},
		"A B Selects":                           graph.Product{},
	} {
		var names []string
		for field := range reflect.TypeOf(layer).Fields() {
			names = append(names, field.Name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%T has the fields %s: teach the checker and the digest about the new one", layer, got)
		}
	}
}

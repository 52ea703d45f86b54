package check

import (
	"bytes"
	"go/build"
	"os"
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

func TestItCanBeReadInAnAfternoon(t *testing.T) {
	lines := 0
	for _, file := range sources(t, "cert/check").GoFiles {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		lines += bytes.Count(text, []byte("\n"))
	}
	if lines > 1650 {
		t.Errorf("the checker has %d lines, comments and blank ones included; docs/certificates.md promises at most 1,650", lines)
	}
}

func TestItTrustsNothingThatSearches(t *testing.T) {
	trusted := []string{"cert/check", "cert/claim", "model/graph", "model/relax", "model/machine"}
	for _, name := range trusted {
		p := sources(t, name)
		if len(p.SFiles)+len(p.CgoFiles)+len(p.IgnoredGoFiles) > 0 {
			t.Errorf("%s is not plain Go", name)
		}
		for _, path := range p.Imports {
			standard := !strings.Contains(path, ".") && !strings.HasPrefix(path, "deepmip/") && path != "unsafe"
			if !standard && !slices.Contains(trusted, strings.TrimPrefix(path, "deepmip/engine/internal/")) {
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

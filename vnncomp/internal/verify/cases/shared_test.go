package cases

import (
	"path/filepath"
	"testing"

	"deepmip/vnncomp/internal/common/textfile"
)

// published lists properties of each shape in the competition, with their boxes and cases.
var published = []struct {
	path           string
	regions, cases int
}{
	{"acasxu/vnnlib/prop_6.vnnlib", 2, 8},
	{"acasxu_v2/vnnlib/prop_2.vnnlib", 1, 1},
	{"two_networks_v2/vnnlib/quadratic.vnnlib", 1, 38},
	{"mnistfc/prop_8_0.03.vnnlib", 1, 9},
	{"oval21/vnnlib/cifar_deep_kw-img8406-eps0.00392156862745098.vnnlib", 1, 9},
	{"nn4sys/vnnlib/lindex_60000.vnnlib", 60_000, 120_000},
}

func readPublished(t testing.TB, path string) string {
	t.Helper()
	text, err := textfile.Read(t.Context(), filepath.Join("../../../../../shared/benchmarks", path))
	if err != nil {
		t.Skip("needs the benchmarks in ../shared:", err)
	}
	return text
}

func TestPublishedProperties(t *testing.T) {
	for _, c := range published {
		regions, cases := build(t, parse(t, readPublished(t, c.path))).Regions, 0
		for _, r := range regions {
			cases += len(r.Cases)
		}
		if len(regions) != c.regions || cases != c.cases {
			t.Errorf("%s: got %d cases in %d regions, want %d in %d", c.path, cases, len(regions), c.cases, c.regions)
		}
	}
}

func BenchmarkTextToCases(b *testing.B) {
	paths := []string{"nn4sys/vnnlib/cardinality_1_10450_128_dual.vnnlib"}
	for _, c := range published {
		paths = append(paths, c.path)
	}
	for _, path := range paths {
		b.Run(filepath.Base(path), func(b *testing.B) {
			benchmarkText(b, path, readPublished(b, path))
		})
	}
}

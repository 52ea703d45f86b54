package batch

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestShardsPartitionEvenly(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var entries []*store.Entry
	for i := range 200 {
		in := suite.Instance{Models: []suite.Model{{}}, Property: fmt.Sprint(i), Timeout: float64(1 + random.IntN(300))}
		entries = append(entries, &store.Entry{Instance: in})
	}
	for _, n := range []int{1, 7, 250} {
		owners := make(map[*store.Entry]int)
		var loads []float64
		for i := 1; i <= n; i++ {
			part := shard(entries, i, n)
			for _, e := range part {
				owners[e]++
			}
			loads = append(loads, budget(part))
		}
		if slices.ContainsFunc(entries, func(e *store.Entry) bool { return owners[e] != 1 }) {
			t.Errorf("%d shards are no partition", n)
		}
		if n == 7 && slices.Max(loads) > 1.01*slices.Min(loads) {
			t.Errorf("the shards take %v", loads)
		}
	}
}

func TestSelection(t *testing.T) {
	const list = "a.onnx,p.vnnlib,100\na.onnx,q.vnnlib,1\n"
	root := fixture.Tree(t, map[string]string{"one/instances.csv": list, "two/instances.csv": list, "old/one/instances.csv": list})
	opts := Options{Paths: []string{root, filepath.Join(root, "two")}, Categories: []string{"t*"}, Timeout: 5e9}
	entries, err := opts.plan()
	if err != nil || len(entries) != 2 || entries[0].Category != "two" || budget(entries) != 6 {
		t.Errorf("got %v, %v", entries, err)
	}
	for want, opts := range map[string]Options{
		`no category matches "three"`: {Paths: []string{root}, Categories: []string{"one", "three"}},
		`matches ["r"]`:               {Paths: []string{root}, Names: []string{"r"}},
		"are both the category one":   {Paths: []string{root, filepath.Join(root, "old")}},
		"no shard 0/2":                {Paths: []string{root}, Shards: 2},
	} {
		_, err := opts.plan()
		fixture.Fails(t, err, want)
	}
}

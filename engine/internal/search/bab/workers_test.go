package bab

import (
	"math"
	"sync/atomic"
	"testing"

	"deepmip/engine/internal/work"
)

// stretch is a piece of a line, which is halved until its length is 1.
type stretch struct{ from, to int }

func rooted(from, to int) *tree[stretch] {
	t := newTree[stretch]()
	t.best.push(node[stretch]{bound: float64(to - from), size: 2, problem: stretch{from, to}})
	return t
}

func halver(visits []atomic.Int32) expander[stretch] {
	return func(jobs, results []job[stretch]) []job[stretch] {
		for _, j := range jobs {
			middle := (j.problem.from + j.problem.to) / 2
			for _, half := range []stretch{{j.problem.from, middle}, {middle, j.problem.to}} {
				n := node[stretch]{bound: float64(half.to - half.from), size: 2, problem: half}
				if half.to-half.from == 1 {
					visits[half.from].Add(1)
					n = node[stretch]{bound: -1}
				}
				results = append(results, job[stretch]{j.tree, n})
			}
		}
		return results
	}
}

func TestManyWorkersVisitEveryLeafOnce(t *testing.T) {
	const length = 1 << 16
	for name, count := range map[string]int{"local batches in one tree": 1, "a queue for some of many trees": 128} {
		visits := make([]atomic.Int32, length)
		var trees []*tree[stretch]
		for i := range count {
			trees = append(trees, rooted(i*length/count, (i+1)*length/count))
			trees[i].exhaustive = count == 1
		}
		var nodes atomic.Int64
		l := loop[stretch]{width: 32, workers: 64, memory: math.MaxInt64, count: func(n int) { nodes.Add(int64(n)) }}
		l.lend = func(use func(expander[stretch])) { use(halver(visits)) }
		l.run(work.Start(t.Context(), l.workers), trees, work.Never)
		for leaf := range visits {
			if n := visits[leaf].Load(); n != 1 {
				t.Fatalf("%s: leaf %d was reached %d times", name, leaf, n)
			}
		}
		if want := int64(2 * (length - count)); nodes.Load() != want {
			t.Errorf("%s: counted %d nodes, want %d", name, nodes.Load(), want)
		}
		for i, tree := range trees {
			if tree.upper() != -1 {
				t.Errorf("%s: tree %d has the bound %v", name, i, tree.upper())
			}
		}
	}
}

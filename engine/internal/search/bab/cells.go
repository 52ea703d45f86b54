package bab

import (
	"context"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/bound/cells"
	"deepmip/engine/internal/work"
)

// Cells is branch and bound on a graph that reads its inputs only through steps. Each split is at a jump, so there are
// finitely many nodes.
type Cells struct {
	network *cells.Network
	limits  *Limits
	tree    *tree[*cells.Node]

	mu    sync.Mutex // guards the rest while the workers run
	idle  []*cells.Worker
	stuck []*cells.Node
}

// NewCells returns the search for some goals. They share one queue, so the most promising goes first.
func NewCells(n *cells.Network, goals []*cells.Goal, limits *Limits) *Cells {
	s := &Cells{network: n, limits: limits, tree: newTree[*cells.Node]()}
	s.tree.exhaustive = true
	for _, g := range goals {
		s.tree.best.push(node[*cells.Node]{bound: math.Inf(1), size: 1, problem: n.Root(g)})
	}
	return s
}

// Branch searches until every node is closed or stuck, or the task has spent the amount given.
func (s *Cells) Branch(ctx context.Context, until work.Amount) {
	task := work.Of(ctx)
	l := loop[*cells.Node]{width: 2, workers: task.Cores(), memory: s.limits.Memory, count: s.limits.count}
	l.lend = func(use func(expander[*cells.Node])) {
		w := s.borrow(task)
		use(func(jobs, results []job[*cells.Node]) []job[*cells.Node] { return s.expand(w, jobs, results) })
		s.mu.Lock()
		defer s.mu.Unlock()
		s.idle = append(s.idle, w)
	}
	l.run(ctx, []*tree[*cells.Node]{s.tree}, until)
}

func (s *Cells) borrow(task *work.Task) (w *cells.Worker) {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.idle) - 1
	if last < 0 {
		return s.network.NewWorker(task)
	}
	w, s.idle = s.idle[last], s.idle[:last]
	return w
}

func (s *Cells) expand(w *cells.Worker, jobs, results []job[*cells.Node]) []job[*cells.Node] {
	for _, j := range jobs {
		parts := []cells.Part{cells.LowerHalf, cells.UpperHalf}
		if j.size == 1 {
			parts = []cells.Part{cells.Whole}
		}
		for _, part := range parts {
			results = append(results, job[*cells.Node]{s.tree, s.nodeOf(w.Bound(j.problem, part))})
		}
		if pair := results[len(results)-len(parts):]; pair[0].bound > pair[len(pair)-1].bound {
			slices.Reverse(pair) // a search that goes depth first takes the last
		}
	}
	return results
}

func (s *Cells) nodeOf(x *cells.Node) node[*cells.Node] {
	switch {
	case x == nil:
		return node[*cells.Node]{bound: math.Inf(-1)}
	case x.Stuck:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.stuck = append(s.stuck, x)
		return node[*cells.Node]{bound: x.Upper}
	}
	return node[*cells.Node]{bound: x.Upper, size: 2, bytes: nodeBytes + x.Bytes(), problem: x}
}

// Open is the number of nodes left to split.
func (s *Cells) Open() int { return s.tree.open() }

// Stuck lists the nodes that no split can close.
func (s *Cells) Stuck() []*cells.Node { return s.stuck }

// Upper bounds the goals wherever their cases are met, as cells.Node.Upper does.
func (s *Cells) Upper() float64 { return s.tree.upper() }

// OpenCases marks, by their ID, the cases that have a node which is open or stuck.
func (s *Cells) OpenCases() map[int]bool {
	open := map[int]bool{}
	for _, x := range s.stuck {
		open[x.ID] = true
	}
	for _, n := range s.tree.stack {
		open[n.problem.ID] = true
	}
	for _, e := range s.tree.best {
		open[e.node.problem.ID] = true
	}
	return open
}

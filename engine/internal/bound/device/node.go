package device

import (
	"context"
	"math"
	"slices"
	"sync/atomic"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// NodeBounder is a bound.SweepBounder. It takes the plan, the bounds and the attacker from a bounder on the host, to
// which it also leaves the linear programs of the leaves. It uses the bounds' anchored cuts, and ignores those between
// neurons.
//
// After a fault of the device, every node comes back with the bound that it had and nothing to split.
type NodeBounder struct {
	client
	host  *crown.NodeBounder[float32]
	width int
	// instead says that the cores wait for it, so the choice is told what they would have taken.
	instead bool
	latest  atomic.Pointer[network]
}

// Supports reports whether a device can bound the nodes of a plan. Step functions need intervals between the passes, and
// balls and choices a solver after each, which only the cores have.
func Supports(p *plan.Plan[float32]) bool {
	return p.Sets == nil && !slices.ContainsFunc(p.Layers, func(l plan.Layer[float32]) bool { return l.Kind == plan.Curve && l.F.Stepwise() })
}

// NewBounder returns the twin of a bounder on the host. It returns nil if the device is not open, or does not support
// the plan or the size of its values, or lacks the memory.
func (c *Choice) NewBounder(host *crown.NodeBounder[float32]) *NodeBounder {
	d, p, view := c.Open(), host.Space.Plan, host.Bounds.View[:host.Top+1]
	if d == nil || !Supports(p) || p.Layers[host.Top].Kind == plan.Product || !moderate(host.Bounds, view) {
		return nil
	}
	whole := outline(p, host.Bounds, view)
	width := d.widthFor(laneStep, whole.scratchRows(), whole.work+1)
	if width == 0 {
		return nil
	}
	return &NodeBounder{client: client{c, d}, host: host, width: width}
}

// layoutWork is the work of laying out one word of a network.
const layoutWork = 4

// networkFor returns a network that has all that the goals of some nodes depend on, and not much more. For neighbouring
// neurons of a convolution that is their receptive field. The network of the last batch is used again if it will do.
func (n *NodeBounder) networkFor(ctx context.Context, nodes []*bound.Node, withCuts bool) *network {
	var rows []int32
	for _, node := range nodes {
		for _, a := range node.Goal {
			rows = append(rows, a.Row)
		}
	}
	p, bounds := n.host.Space.Plan, n.host.Bounds
	all := bounds.View[:n.host.Top+1]
	view := plan.NewNarrower(p.Rows()).Dependencies(all, rows)
	work.Of(ctx).Add(work.Amount(layoutWork * view.Taps()))
	mostOf := func(larger plan.View) bool { return 4*view.Work() >= 3*larger.Work() }
	if last := n.latest.Load(); last != nil && last.from == bounds && last.withCuts == withCuts && mostOf(last.view) &&
		!slices.ContainsFunc(rows, func(row int32) bool { return last.row[row] < 0 }) {
		return last
	}
	if mostOf(all) {
		view = slices.Clone(all)
	}
	used := *bounds
	if !withCuts {
		used.Forms = nil
	}
	if used.Anchored() { // a form may read an input through a ReLU that has died since
		view[0] = p.Full[0]
	}
	made := newNetwork(p, &used, view)
	made.from, made.withCuts = bounds, withCuts
	work.Of(ctx).Add(work.Amount(layoutWork * len(made.words)))
	n.latest.Store(made)
	return made
}

// Width is the number of lanes.
func (n *NodeBounder) Width() int { return n.width }

// Lend lends a worker, which takes one of the device's queues for each batch.
func (n *NodeBounder) Lend(_ context.Context, use func(bound.NodeWorker)) {
	use(&worker{n, &batch{}})
}

// worker is a bound.NodeWorker.
type worker struct {
	*NodeBounder
	b *batch
}

// plain reports whether some roots get DeepPoly's lines and nothing else.
func plain(o bound.Options) bool { return o.Candidates == 0 && o.Schedule.Steps == 0 }

func (w *worker) BoundRoots(ctx context.Context, results []bound.Result, roots []*bound.Node, o bound.Options) []bound.Result {
	first := len(results)
	w.b.begin(w.networkFor(ctx, roots, !plain(o)), roots, 1, o.Candidates)
	if o.Candidates > 0 || w.b.coarse && !plain(o) {
		w.b.useStarts(w.host.Slots())
	}
	for _, root := range roots {
		w.b.addRoot(root.Goal)
		results = append(results, bound.Result{Node: bound.Node{Goal: root.Goal, Case: root.Case, Upper: math.Inf(1)}})
		if w.host.Bounds.Proof != nil {
			results[len(results)-1].Proof = bound.NewProof()
		}
	}
	if w.run(ctx, roots, launcher{Options: o}) {
		w.collect(ctx, results[first:], o)
	}
	return results
}

func (w *worker) BoundChildren(ctx context.Context, results []bound.Result, parents []*bound.Node, o bound.Options) (_ []bound.Result, setbacks float64) {
	first, trials := len(results), max(o.Candidates, 1)
	w.b.begin(w.networkFor(ctx, parents, true), parents, 2, o.Candidates)
	w.b.useStarts(w.host.Slots())
	for _, parent := range parents {
		w.b.addChildren(parent, trials)
	}
	done := w.run(ctx, parents, launcher{Options: o, trials: trials})
	for i, parent := range parents {
		at := parent.Candidates[0]
		if done {
			at = parent.Candidates[w.b.result(2*i).Chosen]
		}
		results = appendChildren(results, parent, at)
	}
	if !done {
		return results, 0
	}
	children := results[first:]
	for lane := range children {
		r := w.b.result(lane)
		children[lane].Gain = max(children[lane].Upper-float64(r.Upper), 0)
		if r.Latest > r.First {
			setbacks++
		}
	}
	w.collect(ctx, children, o)
	for _, parent := range parents {
		if parent.Proof != nil {
			parent.Proof.Prune()
		}
	}
	return results, setbacks / float64(len(children))
}

// appendChildren appends the children of a split, with their parent's bound.
func appendChildren(results []bound.Result, parent *bound.Node, at bound.Split) []bound.Result {
	var proofs *[2]bound.Proof
	if parent.Proof != nil {
		proofs = parent.Proof.Split(at)
	}
	for side := range 2 {
		child := bound.Node{Goal: parent.Goal, Case: parent.Case, Constraints: new(at.Child(side, parent.Constraints)), Upper: parent.Upper}
		if proofs != nil {
			child.Proof = &proofs[side]
		}
		results = append(results, bound.Result{Node: child})
	}
	return results
}

// Tighten does nothing: the device would stand idle while the host worked on one node.
func (w *worker) Tighten(_ context.Context, n *bound.Node, _ int, _ bound.Options) bound.Result {
	return bound.Result{Node: *n}
}

// run has the device bound the batch that was made of some nodes, and reports whether there are results.
func (w *worker) run(ctx context.Context, nodes []*bound.Node, l launcher) bool {
	const nodeWork = 800
	b := w.b
	l.b, l.Attack = b, l.Attack && w.host.Attacker != nil
	l.seal()
	passes := (2*l.Schedule.Steps + 1 + trialPasses(l.trials)) * roundUp(int(b.Count), crown.Lanes) / crown.Lanes
	j := job{
		network: b.network, sent: b.sent, scratchWords: b.scratchRows() * int(b.Lanes), resultWords: len(b.results),
		launch: func(q *queue) { l.run(ctx, q) },
		onHost: work.Amount(int(b.Count) * (nodeWork + int(b.StartWords))), onCores: work.Amount(passes * b.passWork()),
	}
	if w.instead {
		j.insteadOf = work.Amount(passes * w.workOnCores(ctx, nodes))
	}
	done := w.client.run(ctx, j)
	if !done {
		w.b = &batch{} // the device may still write to the old one
	}
	return done
}

// workOnCores is the work of a pass on the cores, whose smaller batches have smaller receptive fields.
func (w *worker) workOnCores(ctx context.Context, nodes []*bound.Node) int {
	goals := make([]spec.Goal, min(len(nodes), crown.Lanes))
	for i := range goals {
		goals[i] = nodes[(len(nodes)-len(goals))/2+i].Goal
	}
	return w.host.Space.PassWork(ctx, w.b.view, goals)
}

// collect reads the results of the nodes, one from each lane.
func (w *worker) collect(ctx context.Context, nodes []bound.Result, o bound.Options) {
	for lane := range nodes {
		n, r := &nodes[lane], w.b.result(lane)
		upper := float64(r.Upper)
		n.Upper, n.Rounding = min(n.Upper, upper), float64(r.Rounding)
		if lemma := n.Case == nil && len(n.Goal) == 1; n.Proof != nil && (upper < 0 || lemma && upper < math.Inf(1)) {
			w.record(n, r, plain(o))
		}
		if n.Upper < 0 || o.Candidates == 0 {
			continue
		}
		n.Blocked = upper < n.Rounding || math.IsInf(upper, 1)
		if n.Candidates = w.candidates(n.Constraints, r); len(n.Candidates) > 0 {
			n.Start = w.b.warmStart(r)
		} else if !o.Rough {
			w.host.BoundLeaf(ctx, &n.Node)
		}
	}
	if o.Attack && w.host.Attacker != nil {
		w.attack(ctx, nodes, o.AttackSteps)
	}
}

// candidates lists the best splits of a node with some constraints.
func (w *worker) candidates(constraints *bound.Constraint, r result) (splits []bound.Split) {
	for _, word := range r.candidates {
		if int32(word) < 0 {
			break
		}
		row := w.b.unstable[word]
		lo, hi := w.b.ends(constraints, row)
		if at, smaller := crown.SplitRange(w.b.plan, row, lo, hi); smaller {
			splits = append(splits, at)
		}
	}
	return splits
}

// attack hands the attacker the maximisers of the first few nodes, which are the worst, unless those are closed.
func (w *worker) attack(ctx context.Context, nodes []bound.Result, steps int) {
	const width = opencl.Group
	b, size := w.b, width*len(w.host.Space.Plan.Inputs)
	points := bound.Maximisers[float32]{Cases: make([]*spec.Case, width), Rows: b.view[0].Rows}
	for lane := range min(len(nodes), width) {
		if nodes[lane].Upper >= 0 {
			points.Cases[lane] = nodes[lane].Case
		}
	}
	if !slices.ContainsFunc(points.Cases, func(c *spec.Case) bool { return c != nil }) {
		return
	}
	points.X, points.Lo, points.Hi = make([]float32, size), make([]float32, size), make([]float32, size)
	for _, row := range points.Rows {
		for lane := range min(len(nodes), width) {
			at := int(row)*width + lane
			points.X[at], points.Lo[at], points.Hi[at] = b.maximiser(row, lane), b.bounds.Lo[row], b.bounds.Hi[row]
		}
	}
	w.host.Attacker.RunFrom(ctx, points, steps)
}

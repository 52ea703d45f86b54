package device

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// NodeBounder is a bound.NodeBounder for some cases. It takes the plan, the bounds and the attacker from a bounder on
// the host, to which it also leaves the linear programs of the leaves. It uses the bounds' anchored cuts, and
// ignores those between neurons.
//
// After a fault of the device, every node comes back with the bound that it had and nothing to split.
type NodeBounder struct {
	host   *crown.NodeBounder[float32]
	device *Device
	fail   func(error) // may be nil
	failed atomic.Bool
	atoms  []int32 // the rows of all the cases' atoms
	width  int

	slots []int32 // of each unstable row of the plan, in a warm start
	size  int     // the number of slots

	mu      sync.Mutex
	network *network
}

// Supports reports whether a device can bound the nodes of a plan.
func Supports(p *plan.Plan[float32]) bool {
	return !p.Has(plan.Curve) && !p.Has(plan.Product) && p.Sets == nil
}

// NewBounder returns a bounder for the roots of some cases and their descendants. It returns nil if the device is not
// open, or does not support the plan or the size of its values.
func (c *Choice) NewBounder(ctx context.Context, host *crown.NodeBounder[float32], cases []*spec.Case) *NodeBounder {
	n := &NodeBounder{host: host, device: c.device.Load(), fail: c.fail}
	if n.device == nil || !Supports(host.Space.Plan) {
		return nil
	}
	for _, c := range cases {
		for _, a := range c.Goal {
			n.atoms = append(n.atoms, a.Row)
		}
	}
	if !moderate(host.Bounds, n.view()) {
		return nil
	}
	first := n.current(ctx) // later sweeps only take unstable rows away
	n.slots, n.size, n.width = make([]int32, len(first.number)), len(first.unstable), n.device.lanesFor(first)
	for slot, row := range first.unstable {
		n.slots[row] = int32(slot)
	}
	return n
}

func (n *NodeBounder) view() plan.View {
	p, bounds := n.host.Space.Plan, n.host.Bounds
	view := plan.NewNarrower(p.Rows()).Dependencies(bounds.View[:n.host.Top+1], n.atoms)
	if bounds.Anchored() { // a form may read an input through a ReLU that has died since
		view[0] = p.Full[0]
	}
	return view
}

// layoutWork is the work of laying out one word of a network.
const layoutWork = 4

// current returns the network for the host's present bounds.
func (n *NodeBounder) current(ctx context.Context) *network {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.network == nil || n.network.bounds != n.host.Bounds {
		n.network = newNetwork(n.host.Space.Plan, n.host.Bounds, n.view())
		work.Of(ctx).Add(work.Amount(layoutWork * len(n.network.words)))
	}
	return n.network
}

// lanesFor gives each compute unit of a GPU a work-group of lanes, as far as a quarter of the memory allows.
func (d *Device) lanesFor(n *network) int {
	const most = 4096
	if d.Kind == opencl.CPU {
		return laneStep
	}
	fit := min(d.Memory/4/queues, d.LargestBuffer) / int64(4*n.scratchRows())
	return max(min(int(fit), d.Units*laneStep, most)/laneStep, 1) * laneStep
}

// Failed reports whether the device has had a fault.
func (n *NodeBounder) Failed() bool { return n.failed.Load() }

// Width is the number of lanes.
func (n *NodeBounder) Width() int { return n.width }

// Workers is one for each queue.
func (n *NodeBounder) Workers(ctx context.Context) int { return min(work.Of(ctx).Cores(), queues) }

// Lend lends a worker, which takes one of the device's queues for each batch.
func (n *NodeBounder) Lend(_ context.Context, use func(bound.NodeWorker)) {
	use(&worker{n, &batch{}})
}

// worker is a bound.NodeWorker.
type worker struct {
	*NodeBounder
	b *batch
}

func (w *worker) BoundRoots(ctx context.Context, results []bound.Result, roots []*bound.Node, o bound.Options) []bound.Result {
	first := len(results)
	w.b.begin(w.current(ctx), roots, 1, o.Candidates)
	for _, root := range roots {
		w.b.addRoot(root.Goal)
		results = append(results, bound.Result{Node: bound.Node{Goal: root.Goal, Case: root.Case, Upper: math.Inf(1)}})
		if w.host.Bounds.Proof != nil {
			results[len(results)-1].Proof = bound.NewProof()
		}
	}
	if w.run(ctx, o, 0) {
		w.collect(ctx, results[first:], o)
	}
	return results
}

func (w *worker) BoundChildren(ctx context.Context, results []bound.Result, parents []*bound.Node, o bound.Options) (_ []bound.Result, setbacks float64) {
	first, trials := len(results), max(o.Candidates, 1)
	w.b.begin(w.current(ctx), parents, 2, o.Candidates)
	for _, parent := range parents {
		w.b.addChildren(parent, trials, w.slots)
	}
	done := w.run(ctx, o, trials)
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

// run has the device bound the batch, and reports whether there are results.
func (w *worker) run(ctx context.Context, o bound.Options, trials int) bool {
	if w.Failed() {
		return false
	}
	b, began := w.b, time.Now()
	o.Attack = o.Attack && w.host.Attacker != nil
	b.seal(o.Attack)
	err := errors.New("the network is too large for a device")
	if b.addressable() && len(b.sent) <= math.MaxInt32 {
		err = w.device.submit(ctx, func(q *queue) { launcher{q, b, o, trials}.run(ctx) })
	}
	if err == nil {
		work.Of(ctx).Add(w.device.cost(b, 2*o.Schedule.Steps+1+trialPasses(trials), time.Since(began)))
		return true
	}
	w.b = &batch{} // the device may still write to the old one
	if ctx.Err() == nil {
		if w.failed.Store(true); w.fail != nil {
			w.fail(err)
		}
	}
	return false
}

// cost is the work that a batch counts as. Devices differ a hundredfold in speed, so it is what the core that waited
// could have done in that time. An implementation on the CPU is charged as the cores are, which keeps tests repeatable.
func (d *Device) cost(b *batch, passes int, took time.Duration) work.Amount {
	const layerWork, nodeWork, slotWork = 300, 800, 5
	onHost := work.Amount(int(b.Count) * (nodeWork + slotWork*int(b.Unstable)))
	if d.Kind != opencl.CPU {
		return onHost + work.Second.Scaled(took.Seconds())
	}
	return onHost + work.Amount(passes*(b.work+layerWork*len(b.layers))*roundUp(int(b.Count), crown.Lanes)/crown.Lanes)
}

// collect reads the results of the nodes, one from each lane.
func (w *worker) collect(ctx context.Context, nodes []bound.Result, o bound.Options) {
	for lane := range nodes {
		n, r := &nodes[lane], w.b.result(lane)
		upper := float64(r.Upper)
		n.Upper, n.Rounding = min(n.Upper, upper), float64(r.Rounding)
		if n.Upper < 0 {
			w.record(n, r)
			continue
		}
		n.Blocked = upper < n.Rounding || math.IsInf(upper, 1)
		if n.Candidates = w.candidates(r); len(n.Candidates) > 0 {
			n.Start = w.b.warmStart(r, w.slots, w.size)
		} else if o.Candidates > 0 {
			w.host.BoundLeaf(ctx, &n.Node, o)
		}
	}
	if o.Attack && w.host.Attacker != nil {
		w.attack(ctx, nodes, o.AttackSteps)
	}
}

// candidates lists a lane's best splits. No ReLU is split twice, so each still has its range at the root.
func (w *worker) candidates(r result) (splits []bound.Split) {
	for _, word := range r.candidates {
		if i := int32(word); i >= 0 {
			row, bounds := w.b.unstable[i], w.b.bounds
			layer := int32(w.host.Space.Plan.LayerOf(row))
			splits = append(splits, bound.Split{Row: row, Layer: layer, Lo: float64(bounds.Lo[row]), Hi: float64(bounds.Hi[row])})
		}
	}
	return splits
}

// record enters the pass that has closed a node in its proof.
func (w *worker) record(n *bound.Result, r result) {
	if n.Proof == nil {
		return
	}
	proof, snapshot := w.b.bounds.Proof, w.b.bounds.Snapshot
	start := w.b.warmStart(r, w.b.number, len(w.b.unstable))
	alpha, betas := make([]byte, len(snapshot.Rows)), make([]record.Beta, len(start.Beta))
	for place, row := range snapshot.Rows {
		if i := w.b.number[row]; i >= 0 {
			alpha[place] = start.Alpha[i]
		}
	}
	var codes []byte
	if len(w.b.forms) > 0 {
		codes = make([]byte, 2*len(snapshot.Rows))
	}
	for i, f := range w.b.forms {
		if place, listed := slices.BinarySearch(snapshot.Rows, f.Row); listed {
			crown.PutCode(codes[2*place:], float32(r.cuts[i]>>16))
		}
	}
	for i, beta := range start.Beta {
		betas[i] = record.Beta{Row: beta.Row, Value: float64(beta.Value)}
	}
	pass := record.Pass{Snapshot: snapshot, Mix: start.Mix, Multipliers: proof.Multipliers(nil, alpha, codes, betas)}
	if proof.Spend(bound.ProofBytes + len(pass.Multipliers)) {
		n.Proof.SetPass(n.Upper, pass)
	}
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

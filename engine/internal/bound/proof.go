package bound

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/record"
)

// Proof is the handle on why a Node's bound holds. A bounder fills it in. The proofs of a node's children hang
// below its own, so whoever started a search needs to keep only the root's, and writes the certificate from it.
//
// A proof has some lemmas that narrow the neurons, perhaps none, and then a backward pass, a split, or both.
type Proof struct {
	lemmas    []byte
	snapshots []*record.Snapshot // that the lemmas use

	upper float64 // the bound that the pass proves, or +Inf if there is no pass
	pass  record.Pass
	start WarmStart // if set, it holds the multipliers of the pass

	// advice has the ranges that intervals have found, for the pass to be drawn for.
	advice []byte

	kink *Constraint // see AtKink

	split    Split
	children *[2]Proof
}

// ProofBytes is about how much memory a Proof or a BoxProof takes, without its steps.
const ProofBytes = 256

// NewProof returns a proof that shows nothing yet.
func NewProof() *Proof { return &Proof{upper: math.Inf(1)} }

// Upper is the bound that the node's own pass proves, without its children.
func (p *Proof) Upper() float64 { return p.upper }

// SetPass replaces the pass by one that proves a bound.
func (p *Proof) SetPass(upper float64, pass record.Pass) {
	p.upper, p.pass, p.start = upper, pass, WarmStart{}
}

// SetWarmPass is SetPass for a pass whose multipliers the node keeps anyway, as its warm start.
func (p *Proof) SetWarmPass(upper float64, snapshot *record.Snapshot, start WarmStart) {
	start.Cuts = nil
	p.upper, p.pass, p.start = upper, record.Pass{Snapshot: snapshot}, start
}

// AddLemmas appends steps that narrow some neurons. If they leave no input at all, no pass is needed.
func (p *Proof) AddLemmas(steps []byte, snapshot *record.Snapshot, empty bool) {
	p.lemmas, p.snapshots, p.advice = append(p.lemmas, steps...), append(p.snapshots, snapshot), nil
	if empty {
		p.upper = math.Inf(-1)
	}
}

// AddIntervals appends a pass of intervals, which proves a bound by itself. Any later pass comes after the advice.
func (p *Proof) AddIntervals(upper float64, advice []byte) {
	w := record.Writer{Bytes: p.lemmas}
	w.Intervals()
	if p.lemmas, p.advice = w.Bytes, advice; upper < p.upper {
		p.SetPass(upper, record.Pass{})
	}
}

// Split returns blank proofs for the two children of the node.
func (p *Proof) Split(at Split) *[2]Proof {
	p.split = at
	p.children = &[2]Proof{{upper: math.Inf(1)}, {upper: math.Inf(1)}}
	return p.children
}

// AtKink notes that the split which made the node has fixed the slope of a ReLU, and so constrains the ReLU too. c may be nil.
func (p *Proof) AtKink(c *Constraint) { p.kink = c }

// Prune frees the pass of a node that has been split, if both children have one that is as good.
func (p *Proof) Prune() {
	if max(p.children[0].upper, p.children[1].upper) <= p.upper {
		p.SetPass(math.Inf(1), record.Pass{})
		p.advice = nil
	}
}

// Lemma returns the steps that prove a bound on a goal of one atom, less the atom's offset. They are nil if a
// single pass with DeepPoly's slopes proves it.
func (p *Proof) Lemma(layout *record.Layout, upper float64) (steps []byte, complete bool) {
	if p.upper <= upper && p.lemmas == nil && p.pass.Multipliers == nil && !p.pass.Shallow && p.start.Alpha == nil {
		return nil, true
	}
	w := proofWriter{Writer: record.Writer{Layout: layout}, target: upper, complete: true}
	w.write(p)
	return w.Bytes, w.complete
}

// Refute enters the proof of a bound below 0 in the certificate, as the refutation of a case. The goal must be
// a run of the case's atoms, which begins with the one numbered first.
func (p *Proof) Refute(ranges *record.RangeProof, caseID, first int) {
	if ranges.Closed(caseID) {
		return
	}
	w := proofWriter{
		Writer: record.Writer{Layout: ranges.Layout}, target: -math.SmallestNonzeroFloat64, complete: true,
		ofCase: true, first: first,
	}
	if w.write(p); w.complete {
		ranges.Cite(w.snapshots...)
		ranges.Close(record.Group{Cases: []int{caseID}, Steps: w.Bytes})
	}
}

// proofWriter turns a tree of proofs into the steps of a certificate.
type proofWriter struct {
	record.Writer
	target float64 // the bound to prove
	ofCase bool    // whether the passes use the atoms of a case
	first  int     // the number of the goal's first atom in that case

	snapshots []*record.Snapshot // that the steps use
	complete  bool               // whether every path has reached the target
	buffer    []byte
	betas     []record.Beta
}

// kinkReach is further from 0 than a ReLU's slope may be that of the other side (see graph.KinkArguments), and far below any rounding.
const kinkReach = 1e-100

// write stops at the first node on each path whose own pass is good enough.
func (w *proofWriter) write(p *Proof) {
	// The slope rules out one side of a kink, which the checker sees by intervals.
	switch node := func() { w.writeNode(p) }; {
	case p.kink != nil && p.kink.Hi == 0:
		w.Split(p.kink.Row, kinkReach, 0, node, w.Intervals)
	case p.kink != nil && p.kink.Lo == 0:
		w.Split(p.kink.Row, -kinkReach, 0, w.Intervals, node)
	default:
		node()
	}
}

func (w *proofWriter) writeNode(p *Proof) {
	w.Steps(p.lemmas)
	w.cite(p.snapshots...)
	switch {
	case math.IsInf(p.upper, -1), p.upper <= w.target && p.pass.Snapshot == nil:
	case p.upper <= w.target:
		w.Steps(p.advice)
		w.cite(p.pass.Snapshot)
		w.Bound(w.passOf(p))
	case p.children != nil:
		w.Split(p.split.Row, p.split.Point, p.split.Skip, func() { w.write(&p.children[0]) }, func() { w.write(&p.children[1]) })
	default:
		w.complete = false
	}
}

func (w *proofWriter) cite(snapshots ...*record.Snapshot) {
	for _, s := range snapshots {
		if !slices.Contains(w.snapshots, s) {
			w.snapshots = append(w.snapshots, s)
		}
	}
}

func (w *proofWriter) passOf(p *Proof) record.Pass {
	pass := p.pass
	pass.First = w.first
	if !w.ofCase {
		pass.Mix = nil
	}
	if p.start.Alpha != nil {
		w.betas = w.betas[:0]
		for _, beta := range p.start.Beta {
			w.betas = append(w.betas, record.Beta{Row: beta.Row, Value: float64(beta.Value)})
		}
		w.buffer = w.Multipliers(w.buffer[:0], p.start.Alpha, p.start.CutCodes, w.betas)
		pass.Multipliers = w.buffer
	}
	return pass
}

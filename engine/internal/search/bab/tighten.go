package bab

import (
	"context"
)

// If each split takes only a small part off a node's bound, the tree below that node would be far too deep. It then
// pays more to bound the neurons again over just the inputs that can still meet the case, which is called
// output-constrained tightening. This file decides when to try it.

// progress is how the bound has lately fallen on the path to a node.
type progress struct {
	gain float64 // of one split, as a running mean
	idle int     // splits in a row that have gained nothing
	wait int     // splits before the next tightening
}

// tighteningDue reports whether a node seems to need more than that many splits yet.
func (b *branch) tighteningDue(depth float64) bool {
	return b.Case != nil && b.wait <= 0 && b.gain > 0 && b.Upper > depth*b.gain
}

func (p progress) afterSplit(gain float64) progress {
	const newest = 0.4 // its weight in the mean
	p.wait--
	if p.idle++; gain > 0 {
		p.idle = 0
	}
	if p.gain == 0 {
		p.gain = gain
	}
	p.gain += (gain - p.gain) * newest
	return p
}

func (p progress) afterTightening(gain float64) progress {
	const backOff = 4 // splits, after a tightening that gained less than one of them
	if !(gain > p.gain) {
		p.wait = backOff
	}
	return p
}

// affordsTightening keeps the tightenings from starving the splits, since one can cost as much as thousands of those.
func (w *neuronWorker) affordsTightening() bool {
	return w.tightened.Load() <= int64(w.Bounder.Width()/2)*w.batches.Load() // each about twice a batch of splits
}

// tighten returns the same node with narrower ranges. The longer the search has run, the more neurons get them.
func (w *neuronWorker) tighten(ctx context.Context, b *branch) node[branch] {
	neurons := w.Bounder.Width() / 2 * int(1+w.batches.Load()/4)
	w.tightened.Add(int64(neurons))
	result := w.worker.Tighten(ctx, &b.Node, neurons, w.options(w.throttle.apply(w.Child)))
	return w.nodeOf(&result, b.afterTightening(b.Upper-result.Upper))
}

package cells

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/work"
)

// The best leaves of the tables add up to a bound on their sum, but seldom to a good one, since they want an input in
// different cells. Dual decomposition makes them agree. Each table gets a message for each input that it reads: a
// number for each piece, which is added to the table and taken off the input. That leaves the sum as it is, so for any
// messages the best leaves of the tables plus the best cells of the inputs are a bound. The best messages give the
// bound of the linear program over the leaves.
//
// They are found by coordinate descent, one input at a time, as in max-product linear programming (MPLP). The tables
// tell the input how well they can do in each of its cells. The input adds that up, keeps the best total, and shares
// out among the tables how far each cell falls short of it. Every table's best leaf is then at most 0, and the bound
// is the sum of what the inputs have kept.

// dual bounds the tables of one unit from one side. It belongs to a Worker.
type dual struct {
	*Worker
	terms []weighted // with the weights negated for a lower bound
	width float64    // of the sum's range, at first

	solved   bool        // in the node that is being bounded
	messages []float64   // by term, column and piece
	scores   [][]float64 // of each leaf of each term: its value plus its messages

	dropped bool          // whether the latest descent has dropped a leaf
	step    record.Writer // has that descent, for a certificate
}

// descent is the state of the dual that a Worker is solving.
type descent struct {
	edges   [][]edge    // of each axis
	active  []int       // the axes that have an edge, in the order of the next sweep
	kept    []float64   // by each axis
	beliefs [][]float64 // by axis and cell: the total that the axis's tables can reach there
	linked  []int       // the terms that have an edge
	settled float64     // the sum of the best leaves of the others

	// The number of roundings behind the bound is at most steps, and none has a result larger than twice magnitude.
	steps, magnitude float64

	spare, scratch, upTo, from []float64
}

func newDescent(axes []axis) descent {
	d, most := descent{edges: make([][]edge, len(axes)), kept: make([]float64, len(axes))}, 0
	for _, a := range axes {
		d.beliefs, most = append(d.beliefs, make([]float64, len(a.cuts)+1)), max(most, len(a.cuts)+1)
	}
	d.upTo, d.from = make([]float64, most), make([]float64, most)
	return d
}

// bySpan lends a number for each span of an edge.
func (d *descent) bySpan(e *edge) []float64 {
	d.scratch = slices.Grow(d.scratch[:0], len(e.spans))
	return d.scratch[:len(e.spans)]
}

// edge is a column whose leaves in reach differ within the box.
type edge struct {
	*column
	term     int
	leaves   []int32 // in reach
	scores   []float64
	pieces   span      // in the box
	messages []float64 // of each piece
	given    []float64 // to the leaves of each span: the largest message of its pieces
	// Whether the table has another edge on a later axis, and on an earlier one.
	onward [2]bool
}

func (w *Worker) newDual(u *unit, sign float64) *dual {
	d := &dual{Worker: w}
	pieces := 0
	for _, t := range u.tables {
		flat := w.tables[t.of]
		d.terms = append(d.terms, weighted{t.weight.signed(sign), t.of})
		d.scores = append(d.scores, make([]float64, len(flat.values)))
		d.width += t.weight.size() * w.branches[flat.tree].values.width()
		pieces += flat.pieces
	}
	d.messages = make([]float64, pieces)
	return d
}

// start finds the edges in the worker's box, and gives the leaves their scores under some messages, which may be nil.
func (d *dual) start(messages []float32) {
	clear(d.messages)
	d.settled, d.steps, d.magnitude, d.dropped = 0, 0, 0, false
	for i, m := range messages {
		d.messages[i] = float64(m)
	}
	for _, axis := range d.active {
		d.edges[axis] = d.edges[axis][:0]
	}
	d.active, d.linked, d.spare = d.active[:0], d.linked[:0], d.spare[:0]
	rest := d.messages
	for k, t := range d.terms {
		flat, leaves, scores := d.tables[t.of], d.live[t.of], d.scores[k]
		best, size := -inf, 0.0
		for _, leaf := range leaves {
			v, w := flat.values[leaf], t.weight
			scores[leaf] = max(w.lo*v.lo, w.lo*v.hi, w.hi*v.lo, w.hi*v.hi)
			best, size = max(best, scores[leaf]), max(size, math.Abs(scores[leaf]))
		}
		d.steps, d.magnitude = d.steps+2, d.magnitude+size
		var previous *edge
		for i := range flat.columns {
			c := &flat.columns[i]
			if e := d.addEdge(c, leaves, scores, rest[c.offset:][:len(c.starts)-1]); e != nil {
				if e.term = k; previous != nil {
					previous.onward[0], e.onward[1] = true, true
				}
				previous = e
			}
		}
		if rest = rest[flat.pieces:]; previous == nil {
			d.settled += best
		} else {
			d.linked = append(d.linked, k)
		}
		d.tally.Add(work.Amount(20*len(leaves) + 30*len(flat.columns)))
	}
	slices.Sort(d.active)
}

// addEdge makes an edge of a column, unless each of the leaves spans the whole box on its axis.
func (d *dual) addEdge(c *column, leaves []int32, scores, messages []float64) *edge {
	cells := d.box[c.axis]
	if cells.first == cells.last {
		return nil
	}
	pieces := c.piecesOf(cells)
	narrower := func(leaf int32) bool { return c.spans[c.spanOf[leaf]].clipped(pieces) != pieces }
	if pieces.first == pieces.last || !slices.ContainsFunc(leaves, narrower) {
		return nil
	}
	if len(d.edges[c.axis]) == 0 {
		d.active, d.kept[c.axis] = append(d.active, int(c.axis)), 0
	}
	d.spare = append(d.spare, make([]float64, len(c.spans))...)
	given := d.spare[len(d.spare)-len(c.spans):]
	d.edges[c.axis] = append(d.edges[c.axis], edge{column: c, leaves: leaves, scores: scores, pieces: pieces, messages: messages, given: given})
	e := &d.edges[c.axis][len(d.edges[c.axis])-1]
	d.deliver(e)
	return e
}

// deliver brings the scores of an edge's leaves up to date with its messages.
func (d *dual) deliver(e *edge) {
	changes := d.bySpan(e)
	for i, s := range e.spans {
		s, best := s.clipped(e.pieces), e.given[i]
		if !s.empty() {
			best = largest(e.messages[s.first : s.last+1])
		}
		changes[i], e.given[i] = best-e.given[i], best
	}
	for _, leaf := range e.leaves {
		e.scores[leaf] += changes[e.spanOf[leaf]]
	}
	for _, m := range e.messages[e.pieces.first : e.pieces.last+1] {
		d.steps, d.magnitude = d.steps+8, d.magnitude+math.Abs(m)
	}
	d.tally.Add(work.Amount(100 + 10*len(e.leaves) + 60*len(e.spans)))
}

// largest is slices.Max without the cost of passing a NaN on. Any NaN also reaches the magnitude.
func largest(numbers []float64) float64 {
	best := numbers[0]
	for _, x := range numbers[1:] {
		if x > best {
			best = x
		}
	}
	return best
}

// collect sets the message of each piece to minus the best that the table can do there without it. For a piece
// that no leaf reaches any number is valid, and it gets one that rules it out.
func (d *dual) collect(e *edge) {
	bests := d.bySpan(e)
	for i := range bests {
		bests[i] = -inf
	}
	for _, leaf := range e.leaves {
		if i := e.spanOf[leaf]; e.scores[leaf] > bests[i] {
			bests[i] = e.scores[leaf]
		}
	}
	for i := range bests {
		bests[i] -= e.given[i]
	}
	hopeless := d.width - largest(bests)
	for p := e.pieces.first; p <= e.pieces.last; p++ {
		e.messages[p] = hopeless
	}
	for i, s := range e.spans {
		s = s.clipped(e.pieces)
		for p := s.first; p <= s.last; p++ {
			if -bests[i] < e.messages[p] {
				e.messages[p] = -bests[i]
			}
		}
	}
}

// update makes the messages of one axis the best that they can be, given all the others. The shortfalls go only to
// the tables that the sweep meets again in its direction, which carries them further than equal shares would.
func (d *dual) update(axis int, direction int) {
	edges, cells := d.edges[axis], d.box[axis]
	belief := d.beliefs[axis]
	clear(belief[cells.first : cells.last+1])
	var onward [2]int
	for i := range edges {
		e := &edges[i]
		d.collect(e)
		previous := 0.0
		for p := e.pieces.first; p <= e.pieces.last; p++ { // the changes from cell to cell, which are summed below
			belief[max(e.starts[p], cells.first)] += previous - e.messages[p]
			previous = e.messages[p]
			d.magnitude += math.Abs(previous)
		}
		for k, goesOn := range e.onward {
			if goesOn {
				onward[k]++
			}
		}
	}
	for c := cells.first; c < cells.last; c++ {
		belief[c+1] += belief[c]
	}
	upTo, from := d.runningMaxima(belief, cells)
	best := upTo[cells.last]
	d.kept[axis], d.steps = best, d.steps+float64(cells.last-cells.first+4)
	for i := range edges {
		e := &edges[i]
		share := 0.0
		if e.onward[direction] {
			share = 1 / float64(max(onward[0], onward[1]))
		}
		for p := e.pieces.first; p <= e.pieces.last && share > 0; p++ {
			var within float64
			switch piece := e.cellsOf(span{p, p}); p {
			case e.pieces.first:
				within = upTo[piece.last]
			case e.pieces.last:
				within = from[piece.first]
			default:
				within = largest(belief[piece.first : piece.last+1])
			}
			e.messages[p] += share * (within - best)
		}
		d.deliver(e)
	}
	d.tally.Add(work.Amount(15 * (cells.last - cells.first)))
}

// runningMaxima returns the largest belief up to each of some cells, and from each on.
func (w *Worker) runningMaxima(belief []float64, cells span) (upTo, from []float64) {
	upTo, from = w.upTo, w.from
	upTo[cells.first], from[cells.last] = belief[cells.first], belief[cells.last]
	for c, mirror := cells.first+1, cells.last-1; c <= cells.last; c, mirror = c+1, mirror-1 {
		upTo[c], from[mirror] = max(upTo[c-1], belief[c]), max(from[mirror+1], belief[mirror])
	}
	return upTo, from
}

// rounding is the most by which the bound may be off. It is no number if anything on the way was none.
func (d *dual) rounding() float64 { return d.steps*0x1p-50*d.magnitude + 1e-280 }

// A descent ends once a sweep closes less than leastGain of the gap. Going on for longer saves nodes, but no work.
const leastGain, mostSweeps = 0.2, 30

// descend returns an upper bound on the sum. Where the sum is below need, the case cannot be met. So the descent ends
// there, and it drops the leaves that would take the sum below it. The sum's least value is a hint
// for when to stop.
func (d *dual) descend(need, least float64) (upper float64) {
	total, upper := d.settled, inf
	for sweep := range mostSweeps {
		for _, axis := range d.active {
			total -= d.kept[axis]
			d.update(axis, sweep%2)
			total += d.kept[axis]
		}
		previous := upper
		upper = total + d.rounding()
		if !(upper >= need && previous-upper > leastGain*(upper-max(need, least))) || len(d.active) < 2 {
			break
		}
		slices.Reverse(d.active)
	}
	if !(upper < inf) {
		return inf
	}
	d.dropLeaves(need - upper - d.rounding())
	return upper
}

// dropLeaves takes the leaves whose score is below some number out of reach.
func (d *dual) dropLeaves(least float64) {
	for _, k := range d.linked {
		t, scores := d.terms[k].of, d.scores[k]
		before := len(d.live[t])
		d.live[t] = slices.DeleteFunc(d.live[t], func(leaf int32) bool { return scores[leaf] < least })
		d.dropped = d.dropped || len(d.live[t]) < before
	}
}

package forward

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// The residual of a value is a linear function of its operands' residuals, plus what its step adds. So it can be
// bounded by back-substitution, as in CROWN. A pass bounds 32 neighbouring values, and touches only their patch.
//
// The passes run in float32. Their rounding is relative to the radii, not to the values, and so it only limits how
// much one pass can gain.

const (
	// mostAdditions is how many sums may join one coefficient. A pass that has more is thrown away.
	mostAdditions = 384
	// passRun is the most terms in one of those sums, as cpu.MulInRuns makes them.
	passRun = 128
	// passError bounds the relative error of a coefficient's term, its weight's conversion to float32 included.
	passError = (mostAdditions + passRun + 4) * 0x1p-24 * (1 + 0x1p-10)
	// chargeRun is how many charges are added up in float32.
	chargeRun = 1024
	// rowWork is what it costs to read a row that is not in the cache.
	rowWork = 24
)

// errorOfPasses is passError, or 0 while the radii are those of a rehearsal, which would swamp what it measures.
func (z *Zonotope) errorOfPasses() float64 {
	if z.rehearsing {
		return 0
	}
	return passError
}

// tighten lowers the radii of some values by passes back to the step anchor.
func (z *Zonotope) tighten(ctx context.Context, values []graph.Value, anchor *step) {
	values = slices.DeleteFunc(values, func(v graph.Value) bool { return v < anchor.end || z.rad[v] == 0 })
	slices.SortFunc(values, func(a, b graph.Value) int {
		return cmp.Or(cmp.Compare(z.net.siteOf[a], z.net.siteOf[b]), cmp.Compare(a, b))
	})
	values = slices.Compact(values)
	radii := make([]float64, len(values))
	z.task.Each(z.task.Cores(), (len(values)+lanes-1)/lanes, func(_, i int) {
		from, to := i*lanes, min((i+1)*lanes, len(values))
		least := radii[from:to]
		for lane, v := range values[from:to] {
			least[lane] = z.rad[v]
		}
		z.passBack(ctx, values[from:to], func(p *pass, s *step) bool {
			if s.position > anchor.position {
				return true
			}
			for lane, bound := range p.concretise(s)[:len(least)] {
				if bound < least[lane] {
					least[lane] = bound
				}
			}
			return false
		})
	})
	for i, v := range values {
		z.rad[v] = radii[i]
	}
}

// tightenStep lowers the radii of all the values of a step.
func (z *Zonotope) tightenStep(ctx context.Context, s, anchor *step) {
	values := make([]graph.Value, 0, s.len())
	for _, p := range z.net.sites[s.firstSite:s.endSite] {
		for _, i := range p.members {
			values = append(values, s.start+graph.Value(i))
		}
	}
	z.tighten(ctx, values, anchor)
	z.measure(s, z.lengths[s.position].bound)
}

// pass is one worker's scratch memory for a backward pass.
type pass struct {
	*Zonotope
	// rowAt has the row of each value that has coefficients, backwards from the value last. It has 0 for the others,
	// as all are between passes, and is only as long as passes have gone back.
	rowAt   []int32
	last    graph.Value
	latest  *step           // the one that a value was last found in
	touched [][]graph.Value // those values, by step
	coefs   []float32       // a matrix of the kernels
	// For each row, the sums that have joined it, and the factor that it is being charged with.
	additions []int32
	factors   []float32
	free      []int32

	scale   float64        // of the radii, which brings them near 1
	charged [lanes]float64 // so far, in that scale
	widest  float64        // of the radii that the pass has met
	spoilt  bool           // whether its rounding may be more than passError
	work    int

	blocks    map[*graph.Block]bool
	ins, outs []cpu.Tap
	links     []cpu.Link
	weights   []float32
	panel     []float32
	rows      []int32
}

// passBack substitutes the residuals of at most 32 values, step by step. It calls visit before each step that is
// not affine, and stops when that returns false.
func (z *Zonotope) passBack(ctx context.Context, values []graph.Value, visit func(*pass, *step) bool) {
	if ctx.Err() != nil {
		return
	}
	p := z.passes.Take(func(int) *pass {
		return &pass{Zonotope: z, touched: make([][]graph.Value, len(z.net.steps)), blocks: map[*graph.Block]bool{}}
	})
	defer z.passes.Put(p)
	top := p.begin(values)
	for k := top; k >= 0 && !p.spoilt && ctx.Err() == nil; k-- {
		s := z.net.steps[k]
		if s.affine == nil && !visit(p, s) {
			break
		}
		if k > 0 {
			p.substitute(s)
		}
	}
	for k, touched := range p.touched[:top+1] {
		for _, v := range touched {
			p.rowAt[p.last-v] = 0
		}
		p.touched[k] = touched[:0]
	}
	z.task.Add(work.Amount(p.work))
}

// begin gives each value a lane, and returns the position of their last step.
func (p *pass) begin(values []graph.Value) (top int) {
	p.additions, p.factors, p.free = append(p.additions[:0], 0), append(p.factors[:0], 0), p.free[:0] // row 0 is not used
	p.charged, p.widest, p.spoilt, p.work = [lanes]float64{}, 0, false, 0
	p.latest = p.net.stepOf(slices.Max(values))
	top, p.last = p.latest.position, p.latest.end-1
	p.reachBack(slices.Min(values))
	for lane, v := range values {
		row := p.rowFor(v)
		cpu.Row(p.coefs, row)[lane] = 1
	}
	_, exponent := math.Frexp(max(p.widest, tiny))
	p.scale = math.Ldexp(1, -exponent)
	return top
}

// reachBack makes room for the rows of the values from first on.
func (p *pass) reachBack(first graph.Value) {
	if n := int(p.last-first) + 1; n > len(p.rowAt) {
		longer := make([]int32, n)
		copy(longer, p.rowAt)
		p.rowAt = longer
	}
}

// rowFor returns the row of a value, which is a new one of zeros if it had none. That may move the matrix.
func (p *pass) rowFor(v graph.Value) int32 {
	if p.rowAt[p.last-v] != 0 {
		return p.rowAt[p.last-v]
	}
	row := int32(len(p.additions))
	if last := len(p.free) - 1; last >= 0 {
		row, p.free = p.free[last], p.free[:last]
		p.additions[row] = 0
	} else {
		p.additions, p.factors = append(p.additions, 0), append(p.factors, 0)
	}
	if int(row)*lanes >= len(p.coefs) {
		larger := cpu.NewMatrices[float32](1, int(row+row/2)+1024)[0]
		copy(larger, p.coefs)
		p.coefs = larger
	}
	*cpu.Row(p.coefs, row) = [lanes]float32{}
	p.assign(v, row)
	return row
}

func (p *pass) assign(v graph.Value, row int32) {
	if !p.latest.holds(v) {
		p.latest = p.net.stepOf(v)
	}
	k := p.latest.position
	p.rowAt[p.last-v], p.touched[k] = row, append(p.touched[k], v)
	if !(p.rad[v] <= p.widest) {
		p.widest = p.rad[v]
		p.spoilt = p.spoilt || math.IsNaN(p.widest)
	}
}

// join counts the sums that are added to a row.
func (p *pass) join(row int32, sums int) {
	p.additions[row] += int32(sums)
	p.spoilt = p.spoilt || p.additions[row] > mostAdditions
}

// charge adds the magnitudes of some values' coefficients, each times an element of a vector, to sums.
func charge[T cpu.Float](p *pass, sums *[lanes]float64, values []graph.Value, vector []T) {
	for some := range slices.Chunk(values, chargeRun) {
		p.rows = p.rows[:0]
		for _, v := range some {
			if x, row := vector[v], p.rowAt[p.last-v]; x != 0 {
				// The least factor keeps the products from being subnormal, which is slow.
				p.rows, p.factors[row] = append(p.rows, row), float32(max(float64(x)*p.scale, 0x1p-60))
			}
		}
		p.work += rowWork * len(p.rows)
		var signed, magnitudes [lanes]float32
		cpu.Charge(p.rows, p.coefs, p.factors, p.factors, &signed, &magnitudes)
		for lane, x := range magnitudes {
			sums[lane] += float64(x)
		}
	}
	p.work += rowWork * len(values) / 2
}

// concretise bounds each lane by the residuals of the values that have coefficients, all of which are in a step or before it.
func (p *pass) concretise(s *step) *[lanes]float64 {
	bounds := p.charged
	for k, values := range p.touched[:s.position+1] {
		var byRadii [lanes]float64
		charge(p, &byRadii, values, p.rad)
		if len(values) > 0 && p.lengths[k].helps {
			p.lowerByLength(&byRadii, values, p.lengths[k].bound)
		}
		for lane, x := range byRadii {
			bounds[lane] += x
		}
	}
	// A term of a coefficient or of a charge that underflows is off by at most 2⁻¹⁵⁰.
	underflow := 0x1p-148 * float64(p.net.terms) * (1 + p.widest*p.scale)
	for lane := range bounds {
		bounds[lane] = (bounds[lane]*(1+2*chargeRun*0x1p-24)+underflow)/p.scale + tiny
	}
	return &bounds
}

// lowerByLength lowers the charges for some values of one step to the length of their coefficients, times that of the residuals.
func (p *pass) lowerByLength(charges *[lanes]float64, values []graph.Value, residuals float64) {
	var squares [lanes]float64
	for _, v := range values {
		for lane, c := range cpu.Row(p.coefs, p.rowAt[p.last-v]) {
			squares[lane] += float64(c) * float64(c)
		}
	}
	for lane, sum := range squares {
		charges[lane] = min(charges[lane], root(sum, len(values))*residuals*p.scale)
	}
	p.work += lanes * len(values)
}

// substitute passes the coefficients of a step's values on to their operands.
func (p *pass) substitute(s *step) {
	values := p.touched[s.position]
	if len(values) == 0 {
		return
	}
	p.reachBack(s.firstOperand())
	charge(p, &p.charged, values, p.slack)
	p.links, p.weights = p.links[:0], p.weights[:0]
	switch {
	case s.affine != nil:
		p.throughSums(s, values)
	case s.first != nil:
		values = p.throughMaxima(s, values)
	}
	cpu.SparseBack(p.links, p.coefs, p.weights)
	p.work += rowWork * len(p.links)
	for _, v := range values {
		p.free, p.rowAt[p.last-v] = append(p.free, p.rowAt[p.last-v]), 0
	}
	p.touched[s.position] = values[:0]
}

// link notes that an operand gets a multiple of a value's coefficients.
func (p *pass) link(v, operand graph.Value, weight float64) {
	if operand == zero || p.rad[operand] == 0 || weight == 0 {
		return
	}
	row := p.rowFor(operand)
	p.join(row, 1)
	p.spoilt = p.spoilt || underflows(weight)
	p.links = append(p.links, cpu.Link{Row: p.rowAt[p.last-v], A: row, B: int32(len(p.weights))})
	p.weights = append(p.weights, float32(weight))
}

// throughMaxima returns the values that still have their rows. The others have handed them to their winners.
func (p *pass) throughMaxima(s *step, values []graph.Value) []graph.Value {
	kept := values[:0]
	for _, v := range values {
		switch winner, loser := p.operandsOf(s, v); {
		case p.flags[v]&isRelaxed != 0:
			slope := p.generators[p.relaxed[v]].slope
			p.link(v, winner, 1-slope)
			p.link(v, loser, slope)
		case winner != zero && p.rowAt[p.last-winner] == 0:
			p.assign(winner, p.rowAt[p.last-v])
			p.additions[p.rowAt[p.last-v]], p.rowAt[p.last-v] = 0, 0
			continue
		default:
			p.link(v, winner, 1)
		}
		kept = append(kept, v)
	}
	return kept
}

func (p *pass) throughSums(s *step, values []graph.Value) {
	clear(p.blocks)
	var last int32
	for _, v := range values {
		for _, e := range s.entriesOf(v) {
			p.link(v, s.affine.Entries[e].Col, s.affine.Entries[e].W)
		}
		if site := p.net.siteOf[v]; site != last && len(s.affine.Blocks) > 0 {
			for _, b := range p.net.sites[site].blocks {
				if !p.blocks[b] {
					p.blocks[b] = true
					p.throughBlock(s, b)
				}
			}
			last = site
		}
	}
}

func (p *pass) throughBlock(s *step, b *graph.Block) {
	p.ins, p.outs = p.ins[:0], p.outs[:0]
	start := p.last - s.start
	for i, position := range b.Rows {
		if row := p.rowAt[start-graph.Value(position)]; row != 0 {
			p.ins = append(p.ins, cpu.Tap{Row: row, W: int32(i)})
		}
	}
	if len(p.ins) == 0 {
		return
	}
	whole := b.W.Whole()
	runs, kept := cpu.Runs(len(p.ins)), whole.Len() <= mostKept
	stride := 1 // between the columns
	if kept {
		stride = len(b.Rows)
	}
	for j, v := range b.Cols {
		if p.rad[v] != 0 {
			row := p.rowFor(v)
			p.join(row, runs)
			p.outs = append(p.outs, cpu.Tap{Row: row, W: int32(b.W.Column(j) * stride)})
		}
	}
	p.work += len(p.ins)*len(p.outs) + 4*(len(b.Rows)+len(b.Cols))
	if !kept {
		p.multiplyInPanels(whole)
	} else if weights := p.transposes.of(whole); weights != nil {
		cpu.MulInRuns(p.coefs, p.coefs, weights, p.outs, p.ins)
	} else {
		p.spoilt = true
	}
}

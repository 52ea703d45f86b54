package deepmip

import (
	"context"
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// The ideal encoding of Anderson et al. is the convex hull of one ReLU together with its inputs. Here it is
// in dual form. With the box scaled to e in [-1, 1], a term is s·relu(z) for s·z = c + a·e, and any λ gives
//
//	s·relu(z) ≤ λ·e + max(Σ|λᵢ|, c + Σ|aᵢ - λᵢ|)    for s > 0
//	s·relu(z) ≤ α·(c + a·e), with α in [0, 1]         for s < 0
//
// The best λᵢ is a share of aᵢ, so there is a parameter for each weight, and no matrix product to be had.
// That pays where thousands of ReLUs each read a few inputs, for then no search can split enough of them.

// IdealStepWork is what a step of Ideal costs for each weight of an unstable ReLU.
const IdealStepWork = 20

// Ideal bounds each objective without branching. Its nodes are gradient steps.
func Ideal() Solver {
	return func(ctx context.Context, p *Shallow, steps int) []float64 {
		rows := p.rows()
		uppers := make([]float64, len(p.Objectives))
		work.Of(ctx).Each(len(uppers), len(uppers), func(_, i int) {
			uppers[i] = math.Inf(1)
			if ctx.Err() != nil {
				return
			}
			d := newDual(p, p.Objectives[i], rows)
			if uppers[i] = d.minimise(ctx, steps); uppers[i] < 0 && p.Objectives[i].terms != nil {
				*p.Objectives[i].terms = d.terms
			}
		})
		return uppers
	}
}

// dual is an objective over the scaled box: constant + linear·e + the terms.
type dual struct {
	constant  float64
	linear    []float64
	terms     []term
	allowance float64   // for the errors of the problem, and for all rounding here
	slopes    []float64 // of the latest bound
}

// term is a ReLU whose sign is open.
type term struct {
	neuron      int
	weights     []graph.Entry
	s           float64 // its coefficient; the term is convex if that is above 0
	centre, sum float64
	edges       []edge // the shares of a concave term are all its α
}

type edge struct {
	input           graph.Value
	a, share, speed float64
}

func newDual(p *Shallow, o Objective, rows [][]graph.Entry) *dual {
	n := len(p.Lo)
	d := &dual{constant: o.Const, linear: make([]float64, n), slopes: make([]float64, n)}
	middle, radius := make([]float64, n), make([]float64, n)
	size, count := math.Abs(o.Const), n+len(rows)
	for i, lo := range p.Lo {
		middle[i] = lo/2 + p.Hi[i]/2
		radius[i] = max(p.Hi[i]-middle[i], middle[i]-lo) * (1 + 0x1p-50)
		if y := element(o.Y, i); y != 0 {
			d.constant += y * middle[i]
			d.linear[i] = y * radius[i]
			size += math.Abs(y) * (math.Abs(middle[i]) + radius[i])
		}
	}
	for j, row := range rows {
		s, straight := element(o.ReLU, j), element(o.Z, j)
		if s == 0 && straight == 0 {
			continue
		}
		centre, reach, magnitude := p.Map.Bias[j], 0.0, math.Abs(p.Map.Bias[j])
		for _, e := range row {
			centre += e.W * middle[e.Col]
			reach += math.Abs(e.W) * radius[e.Col]
			magnitude += math.Abs(e.W) * (math.Abs(middle[e.Col]) + radius[e.Col])
		}
		weight := math.Abs(s) + math.Abs(straight)
		d.allowance += weight * (element(p.Map.BiasErr, j) + p.Map.WeightErr*magnitude + 1e-300)
		size += weight * magnitude
		count += len(row)
		// A sign that is settled only through rounding costs no more than that rounding.
		if centre >= reach {
			straight += s
		} else if centre > -reach && s != 0 {
			d.terms = append(d.terms, newTerm(j, s, centre, reach, row, radius))
		}
		d.constant += straight * centre
		for _, e := range row {
			d.linear[e.Col] += straight * e.W * radius[e.Col]
		}
	}
	rounding := 8 * float64(count+16) * 0x1p-52
	d.allowance += rounding*(size+d.allowance) + 1e-300
	return d
}

// newTerm starts from the chord's slope.
func newTerm(neuron int, s, centre, reach float64, row []graph.Entry, radius []float64) term {
	t := term{neuron: neuron, weights: row, s: s, centre: s * centre, edges: make([]edge, len(row))}
	share := unitShare((centre + reach) / (2 * reach))
	for i, e := range row {
		t.edges[i] = edge{input: e.Col, a: s * e.W * radius[e.Col], share: share}
		t.sum += math.Abs(t.edges[i].a)
	}
	return t
}

func unitShare(x float64) float64 { return min(max(x, 0), 1) }

func unitSign(x float64) float64 { return min(max(x, -1), 1) }

// phases is what a convex term adds to the bound if it is off, and if it is on.
func (t *term) phases() (off, on float64) {
	for _, e := range t.edges {
		off += math.Abs(e.a) * e.share
	}
	return off, t.centre + t.sum - off
}

// bound is +Inf if any number is not finite.
func (d *dual) bound() float64 {
	copy(d.slopes, d.linear)
	total := d.constant
	for k := range d.terms {
		t := &d.terms[k]
		for _, e := range t.edges {
			d.slopes[e.input] += e.a * e.share
		}
		if t.s > 0 {
			total += max(t.phases())
		} else {
			total += t.centre * t.edges[0].share
		}
	}
	for _, slope := range d.slopes {
		total += math.Abs(slope)
	}
	return sumUp(total, d.allowance)
}

// Each kink of the bound is smoothed over a share of its size, which shrinks from step to step.
const firstSmoothing, lastSmoothing = 0.1, 0.002

const momentum, rateOfSmoothing = 0.9, 0.5

// minimise returns the least bound of that many steps, or the first below 0.
func (d *dual) minimise(ctx context.Context, steps int) float64 {
	sizes, edges := make([]float64, len(d.linear)), 0
	for _, t := range d.terms {
		for _, e := range t.edges {
			sizes[e.input] += math.Abs(e.a)
		}
		edges += len(t.edges)
	}
	best := d.bound()
	for step := 0; step < steps && best >= 0 && ctx.Err() == nil; step++ {
		smoothing := firstSmoothing * math.Pow(lastSmoothing/firstSmoothing, float64(step)/float64(steps))
		corner := d.slopes
		for i, slope := range d.slopes {
			corner[i] = unitSign(slope / (smoothing*sizes[i] + 1e-300))
		}
		for k := range d.terms {
			d.terms[k].step(corner, smoothing)
		}
		best = min(best, d.bound())
		work.Of(ctx).Add(work.Amount(IdealStepWork*edges + len(sizes)))
	}
	return best
}

// step moves a term's shares, given where the bound is attained.
func (t *term) step(corner []float64, smoothing float64) {
	size := t.sum + 1e-300
	move := func(e *edge, gradient float64) {
		e.speed = momentum*e.speed + gradient
		e.share = unitShare(e.share - rateOfSmoothing*smoothing*e.speed)
	}
	if t.s > 0 {
		off, on := t.phases()
		excess := unitSign((off - on) / (2 * smoothing * size))
		for i := range t.edges {
			e := &t.edges[i]
			move(e, math.Copysign(1, e.a)*corner[e.input]+excess)
		}
		return
	}
	value := t.centre
	for _, e := range t.edges {
		value += e.a * corner[e.input]
	}
	for i := range t.edges {
		move(&t.edges[i], value/size)
	}
}

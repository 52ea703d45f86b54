package differential

import (
	"context"
	"math"
	"slices"
)

// wideKind names the query that is so far from every known output that the engine should prove it.
const wideKind = "wide"

// objective is an output, or its negation, which the queries of a trial ask to be large.
type objective struct {
	output int
	sign   float64
}

func (o objective) of(outputs []float64) float64 { return o.sign * outputs[o.output] }

// reaches says that the objective is at least a value, or above it.
func (o objective) reaches(v float64, strictly bool) comparison {
	c := comparison{output: o.output, relation: atLeast, threshold: o.sign * v}
	switch {
	case o.sign < 0 && strictly:
		c.relation = below
	case o.sign < 0:
		c.relation = atMost
	case strictly:
		c.relation = above
	}
	return c
}

// interrogate asks queries whose thresholds lie at, around and far from what onnxruntime reaches.
func (t *trial) interrogate(ctx context.Context) error {
	o := t.mostDisputed()
	t.climb(o)
	wide := conjunction(wideKind, o.reaches(t.farBeyond(o), false))
	if err := t.ask(ctx, wide, *limit); err != nil {
		return err
	}
	// A witness of this query is a better point for the next to start from.
	if err := t.ask(ctx, t.beyond(o), *patience); err != nil {
		return err
	}
	for _, q := range []query{t.reached(o), t.met()} {
		if t.random.IntN(4) == 0 {
			q.cases = slices.Insert(q.cases, t.random.IntN(2), t.impossible(wide))
		}
		if err := t.ask(ctx, q, *patience); err != nil {
			return err
		}
	}
	return t.enclose(ctx)
}

// mostDisputed mostly takes the output on which onnxruntime and the reals differ most.
func (t *trial) mostDisputed() objective {
	o := objective{t.random.IntN(t.width), float64(2*t.random.IntN(2) - 1)}
	if t.random.IntN(4) == 0 {
		return o
	}
	largest := 0.0
	for _, p := range t.points[:min(len(t.points), 4)] {
		for i, exact := range t.exact(p) {
			if difference := math.Abs(p.outputs[i] - exact); difference > largest {
				largest, o.output = difference, i
			}
		}
	}
	return o
}

// best is the known point where onnxruntime gives the objective its largest value.
func (t *trial) best(o objective) point {
	best := t.points[0]
	for _, p := range t.points {
		if o.of(p.outputs) > o.of(best.outputs) || math.IsNaN(o.of(best.outputs)) {
			best = p
		}
	}
	return best
}

// climb looks for larger values of the objective near the best point.
func (t *trial) climb(o objective) {
	const steps = 32
	for i := 0; i < steps && !t.box.isPoint(); i++ {
		if _, err := t.visit(t.box.redraw(t.random, t.best(o).inputs, 0.3)); err != nil {
			return
		}
	}
}

// farBeyond exceeds the objective by more than its known values vary, and by a good part of the outputs' size.
func (t *trial) farBeyond(o objective) float64 {
	lowest, highest, size := math.Inf(1), math.Inf(-1), 1.0
	for _, p := range t.points {
		if v := o.of(p.outputs); finite(v) {
			lowest, highest, size = min(lowest, v), max(highest, v), max(size, math.Abs(v))
		}
	}
	if lowest > highest {
		return 10
	}
	return highest + 3*(highest-lowest) + size/2
}

// beyond asks for a little more than onnxruntime is known to reach, which the reals may well give.
func (t *trial) beyond(o objective) query {
	p := t.best(o)
	reached, exact := o.of(p.outputs), o.of(t.exact(p))
	switch kind := t.random.IntN(4); {
	case exact > reached && kind > 0:
		return conjunction("between", o.reaches(reached+(exact-reached)*[...]float64{0.5, 0.1, 0.01}[kind-1], true))
	case kind%2 == 0:
		return conjunction("beyond", o.reaches(reached, true))
	}
	return conjunction("beyond", o.reaches(reached+math.Abs(reached)*math.Pow(10, -1-7*t.random.Float64()), false))
}

// reached asks for the most that onnxruntime is known to reach, or a little less.
func (t *trial) reached(o objective) query {
	p := t.best(o)
	reached, exact := o.of(p.outputs), o.of(t.exact(p))
	switch kind := t.random.IntN(4); {
	case !finite(reached):
		return conjunction("infinite", o.reaches(2*t.farBeyond(o), false))
	case kind == 0 && exact < reached:
		return conjunction("between", o.reaches(reached/2+exact/2, false))
	case kind == 1:
		return conjunction("inside", o.reaches(math.Nextafter(reached, math.Inf(-1)), true))
	}
	return conjunction("reached", o.reaches(reached, false))
}

// met draws a query that a known point just meets: an order of two outputs, or the values of a few.
func (t *trial) met() query {
	p := t.points[t.random.IntN(len(t.points))]
	order := t.random.Perm(t.width)
	if len(order) > 1 && t.random.IntN(2) == 0 {
		return conjunction("order", t.closestOrder(p, order[:min(len(order), 12)]))
	}
	var all []comparison
	for _, i := range order[:min(len(order), 3)] {
		all = append(all, comparison{output: i, relation: atLeast, threshold: p.outputs[i]}, comparison{output: i, relation: atMost, threshold: p.outputs[i]})
	}
	return conjunction("values", all...)
}

// closestOrder finds two outputs whose order in onnxruntime comes closest to failing in the reals.
func (t *trial) closestOrder(p point, outputs []int) comparison {
	exact, least := t.exact(p), math.Inf(1)
	closest := comparison{output: outputs[0], relation: atLeast, other: &outputs[1]}
	for _, i := range outputs {
		for _, j := range outputs {
			if lead := exact[i] - exact[j]; i != j && p.outputs[i] >= p.outputs[j] && lead < least {
				least, closest = lead, comparison{output: i, relation: atLeast, other: &j}
			}
		}
	}
	return closest
}

// impossible is a case that no input meets, and which may come closer to being met than any other.
func (t *trial) impossible(wide query) []comparison {
	if t.random.IntN(2) == 0 && wide.writable() {
		return wide.cases[0]
	}
	i := t.random.IntN(t.width)
	y := t.points[0].outputs[i]
	return []comparison{{output: i, relation: above, threshold: y}, {output: i, relation: below, threshold: y}}
}

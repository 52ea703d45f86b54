package device

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
)

// boxTwins returns a bounder of boxes on the cores, and its twin on the device, which may be nil.
func (t *twins) boxTwins(cases []*spec.Case) (*crown.BoxBounder[float32], *BoxBounder) {
	inputs := len(t.cores.Space.Plan.Inputs)
	host := &crown.BoxBounder[float32]{Space: t.cores.Space, Bounds: t.cores.Bounds, Whole: make([]bool, inputs)}
	return host, t.device.choice.NewBoxBounder(host, []spec.Region{{Box: t.box, Cases: cases}}, inputs, tuning.Default())
}

// nestedBoxes returns boxes in which all the inputs vary, each a little smaller than the last.
func (t *twins) nestedBoxes(count int, cases []*spec.Case) (boxes []*bound.Box) {
	region := &bound.Region{Box: t.box, Varying: inputRows(t.cores.Space.Plan)}
	for i := range count {
		x := &bound.Box{Region: region, Share: 1, Cases: cases, Upper: math.Inf(1)}
		for _, input := range t.cores.Space.Plan.Inputs {
			lo, hi := t.box.Lower[input], t.box.Upper[input]
			x.Lo, x.Hi = append(x.Lo, float64(float32(lo))), append(x.Hi, float64(float32(hi-(hi-lo)*float64(i)/float64(count))))
		}
		boxes = append(boxes, x)
	}
	return boxes
}

func boundBoxes(ctx context.Context, b bound.BoxBounder, boxes []*bound.Box, refined int) (results []bound.BoxResult) {
	b.Lend(ctx, func(w bound.BoxWorker) {
		results = w.BoundBoxes(ctx, nil, boxes, bound.BoxOptions{Refinement: bound.Refinement{ReLUs: refined}})
	})
	return results
}

var errNoBoxes = errors.New("it cannot take a small batch of boxes")

// compareBoxes compares the bounds with DeepPoly's slopes, and then looks for counterexamples that optimised planes lose.
func compareBoxes(ctx context.Context, t *twins) error {
	const count = 7
	cases := []*spec.Case{{Goal: t.roots[0].Goal}, {Goal: t.roots[2].Goal, ID: 1}}
	cores, device := t.boxTwins(cases)
	if device == nil {
		return errNoBoxes
	}
	cores.Plain = true
	for _, refined := range []int{0, mostRefined} {
		got, want := t.nestedBoxes(count, cases), t.nestedBoxes(count, cases)
		boundBoxes(ctx, device, got, refined)
		boundBoxes(ctx, cores, want, refined)
		for i, g := range got {
			alike := func(a, b float64) bool { return math.Abs(a-b) <= roundingTolerance*max(1, b) }
			if w := want[i]; !alike(g.Upper, w.Upper) || !slices.EqualFunc(g.Scores, w.Scores, alike) {
				return fmt.Errorf("box %d has the bound %g and the scores %.3g, and %g and %.3g on the cores", i, g.Upper, g.Scores, w.Upper, w.Scores)
			}
		}
	}
	r := rand.New(rand.NewPCG(1, 3))
	_, err := t.checkPlanted(ctx, r, 2*count, r.Float64, 0)
	return err
}

// plantedBox is a box with a case of which one point, if no other, is a counterexample.
type plantedBox struct {
	*bound.Box
	point []float64 // for each varying row
}

// plant draws a box of about some width, and a point in it. The region fixes all but a few inputs. The box has a case
// that no point meets, and one that this point meets with no margin if each atom is raised by some amount. It may
// have a third, which lies on the other side of the point.
func (t *twins) plant(r *rand.Rand, width, raised float64) plantedBox {
	inputs := t.cores.Space.Plan.Inputs
	region := &bound.Region{Box: spec.Box{Lower: make([]float64, t.graph.Inputs), Upper: make([]float64, t.graph.Inputs)}}
	x, point := plantedBox{Box: &bound.Box{Region: region, Share: 1, Upper: math.Inf(1)}}, make([]float64, t.graph.Inputs)
	for row, i := range inputs {
		lo := float64(float32(t.box.Lower[i] + 0.99*r.Float64()*(1-width)*(t.box.Upper[i]-t.box.Lower[i])))
		hi := float64(float32(lo + 0.99*width*(t.box.Upper[i]-t.box.Lower[i])))
		point[i] = min(lo+[...]float64{0, 1, r.Float64()}[r.IntN(3)]*(hi-lo), hi)
		if region.Lower[i], region.Upper[i] = point[i], point[i]; row == 0 || r.IntN(len(inputs)) < 2 {
			region.Varying, x.Lo, x.Hi, x.point = append(region.Varying, int32(row)), append(x.Lo, lo), append(x.Hi, hi), append(x.point, point[i])
		}
	}
	values, met := graph.Eval[float64](t.graph, point), &spec.Case{ID: 1}
	for i, a := range t.roots[sampleOutputs].Goal[:1+r.IntN(sampleOutputs)] {
		a.Offset = -a.Sign*values[t.graph.Outputs[i]] - raised
		met.Goal = append(met.Goal, a)
	}
	unmet := met.Goal[0]
	unmet.Offset -= 1e3 + math.Abs(unmet.Offset)
	opposite := spec.Atom{Row: met.Goal[0].Row, Sign: -met.Goal[0].Sign, Offset: -met.Goal[0].Offset - 0.1*width}
	x.Cases = []*spec.Case{{Goal: spec.Goal{unmet}}, met, {Goal: spec.Goal{opposite}, ID: 2}}[:2+r.IntN(2)]
	return x
}

// checkPlanted bounds a batch of such boxes, and returns how many of them it has clipped.
func (t *twins) checkPlanted(ctx context.Context, r *rand.Rand, count int, width func() float64, raised float64) (clipped int, err error) {
	var all []plantedBox
	var boxes []*bound.Box
	var before [][]float64
	for range count {
		x := t.plant(r, width(), raised)
		all, boxes, before = append(all, x), append(boxes, x.Box), append(before, slices.Concat(x.Lo, x.Hi))
	}
	_, device := t.boxTwins([]*spec.Case{{Goal: t.roots[sampleOutputs].Goal}})
	if device == nil {
		return 0, errNoBoxes
	}
	boundBoxes(ctx, device, boxes, [...]int{0, 2, mostRefined}[r.IntN(3)])
	for i, x := range all {
		if len(x.Cases) == 0 || x.Cases[0].ID != 1 || x.Upper < 0 {
			return 0, fmt.Errorf("box %d has %d cases left, and the bound %g", i, len(x.Cases), x.Upper)
		}
		for d, at := range x.point {
			if at < x.Lo[d] || at > x.Hi[d] {
				return 0, fmt.Errorf("box %d was clipped to [%g, %g], which loses the counterexample %g", i, x.Lo[d], x.Hi[d], at)
			}
		}
		if !slices.Equal(before[i], slices.Concat(x.Lo, x.Hi)) {
			clipped++
		}
	}
	return clipped, nil
}

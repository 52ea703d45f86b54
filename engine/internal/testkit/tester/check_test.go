package tester

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// trial is an instance with a way of running it.
type trial struct {
	*instance
	options engine.Options
	tuning  tuning.Tuning
	bounds  bool        // call Bounds as well as Verify
	refuse  bool        // Accept turns every counterexample down, so the search has to go on
	depth   work.Amount // the work of a call that need not end with a verdict
	reports int         // if above 0, the call is cancelled at that report of progress
	abandon bool        // the first refusal cancels the call, in the middle of a batch
	want    engine.Verdict
	offered opencl.Kind     // if set, the kind of device that engine.AnyDevice takes
	stages  map[string]bool // if set, it collects the stages that are reported
}

func drawTrial(t *tape) *trial {
	r := &trial{depth: drawDepth(t), options: engine.Options{
		Method:   oneOf(t, engine.Auto, engine.Auto, engine.Auto, engine.Auto, engine.Auto, engine.Auto, engine.Auto, "", engine.DeepPoly, engine.AlphaCROWN, engine.MiniMIP, engine.DeepMIP, engine.PRIMA),
		Solver:   engine.Solver(*solver),
		Device:   engine.Device(*deviceName),
		NoAttack: !t.oneIn(3),
		Threads:  drawThreads(t),
		Budget:   oneOf(t, 16, 1, 100, 0),
		Memory:   oneOf[int64](t, 0, 0, 0, 0, 1, 1<<12, 1<<20),
	}}
	r.bounds, r.refuse = t.oneIn(4), t.oneIn(4)
	interruption, moment := t.below(12), t.fraction()
	r.instance = draw(t)
	r.tuning = drawTuning(t) // last, so that a new threshold leaves the instance of each seed as it is
	switch {
	case interruption == 9:
		r.refuse, r.abandon = true, true
	case interruption == 10:
		r.depth = r.depth.Scaled(moment * moment * moment)
	case interruption == 11:
		r.reports = 1 + int(8*moment)
	case r.family == wellScaled && r.complete() && r.firmly:
		r.want, r.refuse = engine.Sat, false
	case r.family == wellScaled && r.complete() && !r.nearly:
		r.want = engine.Unsat
	}
	return r
}

// drawDepth gives a few instances the work to reach the later rounds of a search.
func drawDepth(t *tape) work.Amount {
	if t.oneIn(32) {
		return 16 * asWork(*patience)
	}
	return asWork(*patience)
}

// drawThreads need not heed the machine, since the engine schedules by its count of work.
func drawThreads(t *tape) int {
	drawn := 1
	if t.oneIn(4) {
		drawn = oneOf(t, 2, 3, 8, 32)
	}
	return cmp.Or(*threads, drawn)
}

// complete reports whether the options leave a search that is sure to finish soon.
func (r *trial) complete() bool {
	auto := r.options.Method == engine.Auto || r.options.Method == ""
	starved := r.options.Memory > 0 && r.options.Memory < 1<<20 && r.tuning.LargeValues < tuning.Default().LargeValues
	return auto && !starved && r.tuning.PlannedValues > 0 && (r.tuning.Only != "inputs" || r.inputs <= 4)
}

// run returns the verdict, and what is wrong with the engine's answers.
func (r *trial) run() (engine.Verdict, error) { return r.runCounting(certificates{}) }

// runCounting is run, and counts what becomes of the certificate of an unsat.
func (r *trial) runCounting(tally certificates) (engine.Verdict, error) {
	return guarded(func() (engine.Verdict, error) {
		verdict, err := r.verify()
		if err == nil && verdict == engine.Unsat {
			var outcome string
			outcome, err = r.certify(tally)
			tally[outcome]++
		}
		if err == nil && r.bounds && !r.open() && len(r.pieces)+len(r.samples) > 0 {
			err = r.enclose()
		}
		return verdict, err
	})
}

func (r *trial) verify() (engine.Verdict, error) {
	p, depth := r.Problem, r.depth
	if r.want != engine.Unknown {
		depth = asWork(*generous)
	}
	ctx, options, cancel := r.start(depth)
	defer cancel()
	if r.refuse {
		p.Accept = func(_, _ []float64) bool {
			if r.abandon {
				cancel()
			}
			return false
		}
	}
	result, err := engine.Verify(ctx, p, options)
	if err == nil {
		err = r.checkResult(result, ctx.Err() != nil)
	}
	return result.Verdict, err
}

func (r *trial) enclose() error {
	ctx, options, cancel := r.start(r.depth)
	defer cancel()
	e, err := engine.Bounds(ctx, r.Problem, options)
	if err != nil {
		return err
	}
	return r.checkEnclosure(e)
}

func (r *trial) start(depth work.Amount) (context.Context, engine.Options, context.CancelFunc) {
	ctx, cancel := allow(r.tuning, depth)
	if r.offered != "" {
		for ctx = device.Offer(ctx, r.offered); !device.Of(ctx).Ready(); {
			runtime.Gosched()
		}
	}
	options, left := r.options, r.reports
	options.Progress = func(p engine.Progress) {
		if r.stages != nil {
			r.stages[p.Stage] = true
		}
		if left--; left == 0 {
			cancel()
		}
	}
	return ctx, options, cancel
}

func (r *trial) checkResult(result engine.Result, ended bool) error {
	switch v := result.Verdict; {
	case v == engine.Unsat && r.met:
		return errors.New("wrong unsat: an input meets a case")
	case r.want != engine.Unknown && v != r.want:
		return fmt.Errorf("missed verdict: %v in %s, though it is clearly %v", v, result.Stage, r.want)
	case v == engine.Timeout && !ended:
		return errors.New("early timeout: the context has not ended")
	case v == engine.Sat && r.refuse:
		return errors.New("wrong sat: Accept refused it")
	case v == engine.Sat:
		return r.checkWitness(result.Inputs, result.Outputs)
	}
	return nil
}

// replaySlop covers the rounding of a float64 evaluation, which is what a witness has to pass.
const replaySlop = 0x1p-46

func (in *instance) checkWitness(x, y []float64) error {
	if len(x) != in.inputs || len(y) != len(in.outputs) || !slices.Equal(x, in.equalised(slices.Clone(x))) ||
		slices.ContainsFunc(x, func(v float64) bool { return !holdsNumber(in.element, v, v) }) {
		return fmt.Errorf("malformed witness: %v gives %v", x, y)
	}
	if !in.inSets(x) {
		return fmt.Errorf("witness outside a ball or a choice: %v", x)
	}
	held := newCircuit(in.Problem, in.inputs, 0)
	s := held.at(x, replaySlop)
	for i := 0; s != nil && i < len(y); i++ {
		if math.IsNaN(y[i]) || s.spans[held.outputs[i]].misses(engine.Interval{Lower: y[i], Upper: y[i]}) {
			return fmt.Errorf("wrong outputs: %v does not give %v", x, y)
		}
	}
	problem := "witness outside the boxes"
	for _, r := range in.Regions {
		lower, upper, inside := in.tied(r)
		for i := 0; inside && i < len(x); i++ {
			inside = lower[i] <= x[i] && x[i] <= upper[i] || !holdsNumber(in.element, lower[i], upper[i]) ||
				in.standsForOption(i, x[i], lower[i], upper[i])
		}
		for i := 0; inside && i < len(r.Cases); i++ {
			if s == nil { // the oracle cannot follow the point
				return nil
			}
			if _, maybe := held.meets(s, r.Cases[i]); maybe {
				return nil
			}
			problem = "witness meets no case of its box"
		}
	}
	return fmt.Errorf("%s: %v", problem, x)
}

// holdsNumber reports whether a number of the type lies in [lo, hi].
func holdsNumber(e graph.Element, lo, hi float64) bool {
	digits, smallest, largest := 24, math.SmallestNonzeroFloat32, math.MaxFloat32
	switch e {
	case graph.Float64:
		return max(lo, -math.MaxFloat64) <= min(hi, math.MaxFloat64)
	case graph.Float16:
		digits, smallest, largest = 11, 0x1p-24, 65504
	}
	lo = max(lo, -largest)
	ulp := max(math.Ldexp(1, math.Ilogb(lo)+1-digits), smallest)
	return math.Ceil(lo/ulp)*ulp <= min(hi, largest)
}

func (in *instance) checkEnclosure(e engine.Enclosure) error {
	nodes, ranges := in.outputs, e.Outputs
	if len(in.Networks) == 1 { // a repeated network may be listed once
		nodes, ranges = slices.Concat(nodes, slices.Concat(in.arguments...)), slices.Concat(ranges, slices.Concat(e.Neurons...))
	}
	if len(nodes) != len(ranges) {
		return fmt.Errorf("malformed bounds: %d ranges for %d values", len(ranges), len(nodes))
	}
	for i, r := range ranges {
		if !(r.Lower <= r.Upper) || leaves(in.pieces, nodes[i], r) ||
			slices.ContainsFunc(in.samples, func(s *sample) bool { return s.spans[nodes[i]].misses(r) }) {
			return fmt.Errorf("wrong bounds: value %d of the outputs and neurons leaves %v", i, r)
		}
	}
	return nil
}

func (r *trial) String() string {
	var text strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }
	line("%v, %s, input type %d, skew %v, refuse %v, abandon %v, cancel at report %d or after the work %d",
		r.family, r.shape, r.element, r.skew, r.refuse, r.abandon, r.reports, r.depth)
	line("%+v", r.options)
	line("%+v", r.tuning)
	for _, n := range r.Networks {
		g := (*graph.Model)(n).Graph()
		line("network with %d inputs, and the outputs %v", g.Inputs, g.Outputs)
		for i, layer := range g.Layers {
			line("  from %d: %+v", g.Start(i), layer)
			if a, ok := layer.(*graph.Affine); ok && len(a.Blocks) > 0 {
				line("    W %v", a.Blocks[0].W.Data())
			}
		}
	}
	line("same %v, feeds %v, typed %v, over reals %v, derived %+v, balls %+v, choices %+v", r.Same, r.Feeds, r.Typed, r.OverReals, r.Derived, r.Balls, r.Choices)
	for _, region := range r.Regions {
		line("%+v", region)
	}
	return text.String()
}

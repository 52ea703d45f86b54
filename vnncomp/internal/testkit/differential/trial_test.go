package differential

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// point is an input of the box, with the outputs that onnxruntime gives there.
type point struct{ inputs, outputs []float64 }

func (p point) undefined() bool { return slices.ContainsFunc(p.outputs, math.IsNaN) }

// answer is the result of one query, with or without the runtime at the engine's disposal.
type answer struct {
	query       query
	withRuntime bool
	engine.Result
}

// fault is a wrong answer, an error or a crash. Query is the text of the query, if there is one.
type fault struct{ Kind, Detail, Query string }

// verdict is what the tally needs of an answer. Wide says that the engine should have proved the query.
type verdict struct {
	Verdict engine.Verdict
	Reason  string
	Wide    bool
}

// outcome is what became of a seed.
type outcome struct {
	// NotRun says why onnxruntime cannot run the model, and Refused why it cannot be loaded.
	NotRun, Refused string
	Verdicts        []verdict
	Faults          []fault
}

// trial is one model over one box: what onnxruntime computes there, and what the engine claims.
type trial struct {
	subject
	random *rand.Rand
	width  int // the number of outputs

	folder  string
	runtime *onnxruntime.Runtime
	net     *network.Network
	points  []point
	// lent is the runtime that came with the first query. Later ones share it, since it is slow to start.
	lent func(inputs []float64) ([]float64, error)

	answers   []answer
	enclosure []engine.Interval
	faults    []fault
}

// newTrial draws the model and the box of a seed.
func newTrial(seed uint64, draw source) *trial {
	random := rand.New(rand.NewPCG(seed, 0))
	s := draw(random)
	return &trial{subject: s, random: random, width: length(s.outputs)}
}

// start writes the model to a folder. The session that judges is not the one that the engine gets.
func (t *trial) start(folder string) error {
	t.folder = folder
	t.runtime = onnxruntime.New(onnxruntime.Model{Path: t.modelPath(), Inputs: t.inputs, Outputs: t.outputs})
	return os.WriteFile(t.modelPath(), []byte(t.encoded), 0o644)
}

func (t *trial) modelPath() string { return filepath.Join(t.folder, "model.onnx") }

// fail records the first fault of each kind.
func (t *trial) fail(q query, kind, format string, args ...any) {
	if !slices.ContainsFunc(t.faults, func(f fault) bool { return f.Kind == kind }) {
		t.faults = append(t.faults, fault{kind, fmt.Sprintf("%v: ", q) + fmt.Sprintf(format, args...), q.vnnlib(t.box, t.width)})
	}
}

// run asks the engine about the model, and judges its answers.
func (t *trial) run(ctx context.Context) outcome {
	var err error
	if t.net, err = onnx.Load(ctx, t.modelPath()); err != nil {
		return outcome{Refused: err.Error()}
	}
	if err := t.interrogate(ctx); err != nil {
		t.fail(anyQuery, "an error", "%v", err)
	}
	t.checkProofs()
	t.checkEnclosure()
	o := outcome{Faults: t.faults}
	defined := !slices.ContainsFunc(t.points, point.undefined)
	for _, a := range t.answers {
		o.Verdicts = append(o.Verdicts, verdict{a.Verdict, a.Reason, defined && a.query.kind == wideKind})
	}
	return o
}

// visit runs onnxruntime at an input, and remembers the point.
func (t *trial) visit(inputs []float64) (point, error) {
	outputs, err := t.runtime.Run(inputs)
	if err != nil {
		return point{}, err
	}
	t.points = append(t.points, point{inputs, outputs})
	return point{inputs, outputs}, nil
}

func (t *trial) sample() error {
	const samples = 16
	for range samples {
		if _, err := t.visit(t.box.redraw(t.random, t.box.lower, 1)); err != nil || t.box.isPoint() {
			return err
		}
	}
	return nil
}

// ask verifies a query with the runtime and without it, and replays each witness.
func (t *trial) ask(ctx context.Context, q query, deadline time.Duration) error {
	if !q.writable() {
		return nil
	}
	problem, err := t.load(ctx, q)
	if err != nil {
		return err
	}
	if t.random.IntN(32) == 0 { // the engine takes a thin witness only after it has looked for a firmer one
		deadline = max(deadline, 30**patience)
	}
	for _, withRuntime := range []bool{true, false} {
		if !withRuntime {
			problem.Runtime = nil
		}
		limited, cancel := withProcessorTime(ctx, deadline)
		result, err := engine.Verify(limited, problem, engine.Options{Threads: 1, TimeLimit: deadline})
		cancel()
		if err != nil {
			return err
		}
		a := answer{q, withRuntime, result}
		t.answers = append(t.answers, a)
		if a.Verdict == engine.Sat {
			t.checkWitness(a)
		}
	}
	return nil
}

// withProcessorTime ends a context once the process has computed for so long. A busy machine thus
// searches as deeply as an idle one.
func withProcessorTime(ctx context.Context, allowed time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	end := processorTime() + allowed
	go func() {
		defer cancel()
		for left := allowed; left > 0; left = end - processorTime() {
			select {
			case <-time.After(max(left, time.Millisecond)):
			case <-ctx.Done():
				return
			}
		}
	}()
	return ctx, cancel
}

func (t *trial) load(ctx context.Context, q query) (engine.Problem, error) {
	path := filepath.Join(t.folder, "query.vnnlib")
	if err := os.WriteFile(path, []byte(q.vnnlib(t.box, t.width)), 0o644); err != nil {
		return engine.Problem{}, err
	}
	in, err := vnncomp.Load(ctx, path, []vnncomp.Model{{Path: t.modelPath()}})
	if err != nil {
		return engine.Problem{}, err
	}
	problem := in.Problem()
	if t.lent == nil {
		t.lent = problem.Runtime
	}
	problem.Runtime = t.lent
	return problem, nil
}

// enclose asks for the bounds of the outputs over the box.
func (t *trial) enclose(ctx context.Context) error {
	problem, err := t.load(ctx, anyQuery)
	if err != nil {
		return err
	}
	limited, cancel := withProcessorTime(ctx, *patience)
	defer cancel()
	bounds, err := engine.Bounds(limited, problem, engine.Options{Threads: 1})
	t.enclosure = bounds.Outputs
	return err
}

func (a answer) setting() string {
	if a.withRuntime {
		return "with the runtime"
	}
	return "without the runtime"
}

func (t *trial) checkWitness(a answer) {
	if !t.box.contains(a.Inputs) {
		t.fail(a.query, "a witness outside the box", "%s, %v", a.setting(), a.Inputs)
		return
	}
	if p, err := t.visit(a.Inputs); err != nil {
		t.fail(a.query, "a witness that onnxruntime cannot run", "%s, at %v: %v", a.setting(), a.Inputs, err)
	} else if !a.query.holds(p.outputs) {
		t.fail(a.query, "a witness that does not replay, "+a.setting(), "at %v, the engine has %v, and onnxruntime %v", a.Inputs, a.Outputs, p.outputs)
	}
}

// checkProofs holds each proof against every point that the trial has met, witnesses included.
func (t *trial) checkProofs() {
	for _, a := range t.answers {
		if a.Verdict != engine.Unsat {
			continue
		}
		if i := slices.IndexFunc(t.points, point.undefined); i >= 0 {
			t.fail(a.query, "unsat where an output is NaN, "+a.setting(), "proved as %q, but %s", a.Arithmetic, t.describe(t.points[i]))
		} else if i := slices.IndexFunc(t.points, func(p point) bool { return a.query.holds(p.outputs) && t.faithful(p) }); i >= 0 {
			t.fail(a.query, "a false unsat, "+a.setting(), "proved as %q, but %s", a.Arithmetic, t.describe(t.points[i]))
		}
	}
}

// faithful reports whether a point holds the very outputs that onnxruntime gave. A float64 rounds integers beyond 2⁵³.
func (t *trial) faithful(p point) bool {
	outputs := p.outputs
	for _, tensor := range t.net.Outputs() {
		if tensor.Type == "integer" && slices.ContainsFunc(outputs[:tensor.Len()], func(y float64) bool { return math.Abs(y) >= 1<<53 }) {
			return false
		}
		outputs = outputs[tensor.Len():]
	}
	return true
}

// checkEnclosure takes only the whole line as a range that holds a NaN.
func (t *trial) checkEnclosure() {
	for _, p := range t.points {
		for i, r := range t.enclosure {
			if y := p.outputs[i]; !(r.Lower <= y && y <= r.Upper) && (!math.IsInf(r.Lower, -1) || !math.IsInf(r.Upper, 1)) {
				t.fail(anyQuery, "bounds that miss an output", "Y_%d is %v, not in %v: %s", i, y, r, t.describe(p))
				return
			}
		}
	}
}

func (t *trial) describe(p point) string {
	return fmt.Sprintf("at %v, onnxruntime gives %v, and the reals %v", p.inputs, p.outputs, t.exact(p))
}

// exact evaluates the model as it is written, in float64. That only guides the choice of queries, and judges nothing.
func (t *trial) exact(p point) []float64 {
	outputs, _ := t.net.Eval(p.inputs) // it fails only on another number of inputs
	return outputs
}

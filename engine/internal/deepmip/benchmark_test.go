package deepmip

import (
	"compress/gzip"
	"context"
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"strconv"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/onnx"
)

const paperFolder = "../../../../shared/paper/"

// BenchmarkSolvers compares the solvers, on one thread each, on 20 first-layer problems from the
// paper's experiment. Each is solved to its optimum, and then timed until its bound is within 1%
// of the gap between the optimum and the built-in solver's root bound. It takes minutes:
//
//	go test ./engine/internal/deepmip -run '^$' -bench Solvers -benchtime 1x -v -timeout 0
func BenchmarkSolvers(b *testing.B) {
	reference, images := highsSolver(b), paperImages(b)
	var ratios []float64
	for _, net := range []struct {
		name    string
		epsilon float64
	}{{"6x100", 0.026}, {"9x100", 0.026}, {"6x200", 0.015}, {"9x200", 0.015}} {
		for i, image := range images[:5] {
			b.Run(fmt.Sprintf("%s/image%d", net.name, i), func(b *testing.B) {
				ratios = append(ratios, race(b, paperProblem(b, net.name, image, net.epsilon), reference))
			})
		}
	}
	b.Logf("the built-in solver is %.0f times faster, in the geometric mean of %d problems", stat.GeometricMean(ratios, nil), len(ratios))
}

// race returns how many times longer HiGHS takes. A solve that reaches the time limit is marked,
// as its bound is then no optimum, and the ratio no exact one.
func race(b *testing.B, p *Shallow, reference Solver) float64 {
	const limit = 2 * time.Minute
	cut := 0.0
	timed := func(solve Solver, nodes int) (upper, seconds float64) {
		ctx, cancel := context.WithTimeout(b.Context(), limit)
		defer cancel()
		start := time.Now()
		if upper = solve(ctx, p, nodes)[0]; time.Since(start) > limit*9/10 {
			cut++
		}
		return upper, time.Since(start).Seconds()
	}
	builtin := Builtin[float32](roomy())
	root, _ := timed(builtin, 0)
	ours, _ := timed(Builtin[float64](roomy()), unlimited)
	theirs, _ := timed(reference, unlimited)
	optimum := min(ours, theirs)
	gap := root - optimum

	p.Objectives[0].Const -= optimum + gap/100
	var seconds [2]float64
	for i, solve := range []Solver{builtin, reference} {
		var upper float64
		if upper, seconds[i] = timed(solve, unlimited); upper >= 0 && cut == 0 {
			b.Errorf("solver %d ended %v above the target", i, upper)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(gap, "root-gap")
	b.ReportMetric(100*math.Abs(ours-theirs)/gap, "optima-apart-%gap")
	b.ReportMetric(1000*seconds[0], "builtin-ms")
	b.ReportMetric(1000*seconds[1], "highs-ms")
	b.ReportMetric(seconds[1]/seconds[0], "ratio")
	b.ReportMetric(cut, "cut-short")
	return seconds[1] / seconds[0]
}

// paperProblem is MiniMIP's problem for the upper bound of the second layer's most unstable
// neuron, less its lower bound, which keeps the objective positive.
func paperProblem(b *testing.B, name string, image []string, epsilon float64) *Shallow {
	const first, second = 1, 2
	net, err := onnx.Load(b.Context(), paperFolder+"mnist_"+name+".onnx")
	if err != nil {
		b.Fatal(err)
	}
	var lo, hi []float64
	for _, cell := range image[1:] {
		pixel, err := strconv.ParseFloat(cell, 64)
		if err != nil {
			b.Fatal(err)
		}
		lo, hi = append(lo, max(pixel/255-epsilon, 0)), append(hi, min(pixel/255+epsilon, 1))
	}
	compiled, _, _ := plan.Compile[float64](b.Context(), simplify.Graph(b.Context(), (*graph.Model)(net).Graph(), lo, hi))
	var rowLo, rowHi []float64
	for _, i := range compiled.Inputs {
		rowLo, rowHi = append(rowLo, lo[i]), append(rowHi, hi[i])
	}
	t := &tighten.Tightener[float64]{Space: crown.NewWorkspace(compiled), Bounds: crown.NewBounds(compiled, rowLo, rowHi, nil), Limits: roomy()}
	t.Sweep(b.Context(), t.DeepPoly(), nil)

	goal, most := crown.Goal{{Sign: 1}}, 0.0
	for _, row := range t.Bounds.View[second].Unstable {
		if reach := min(-t.Bounds.Lo[row], t.Bounds.Hi[row]); reach > most {
			goal[0].Row, goal[0].Offset, most = row, -t.Bounds.Lo[row], reach
		}
	}
	var problem Shallow
	capture := func(_ context.Context, p *Shallow, _ int) []float64 {
		problem = *p
		return []float64{math.Inf(1)}
	}
	(&Method[float64]{Space: t.Space, Bounds: t.Bounds, Solver: capture}).Bound(b.Context(), second, []crown.Goal{goal})
	if len(problem.Objectives) != 1 {
		b.Fatalf("got %d objectives, with %d unstable neurons in the first layer", len(problem.Objectives), len(t.Bounds.View[first].Unstable))
	}
	return &problem
}

// paperImages returns rows of a label and pixels.
func paperImages(b *testing.B) [][]string {
	file, err := os.Open(paperFolder + "mnist_test_1000.csv.gz")
	if err != nil {
		b.Skip("the paper's experiment is absent:", err)
	}
	defer file.Close()
	text, err := gzip.NewReader(file)
	if err != nil {
		b.Fatal(err)
	}
	rows, err := csv.NewReader(text).ReadAll()
	if err != nil {
		b.Fatal(err)
	}
	return rows
}

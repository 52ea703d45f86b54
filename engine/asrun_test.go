package engine

import (
	"context"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

// verdictOf verifies a problem without its counterexamples, so that only a proof can decide it.
func verdictOf(t *testing.T, p Problem, opts Options) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	p.Accept, opts.Threads = func(_, _ []float64) bool { return false }, 1
	result, err := Verify(ctx, p, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// withoutWorstCase leaves a problem only the statistical allowance.
func withoutWorstCase(p Problem) Problem {
	(*graph.Model)(p.Networks[0]).Graph().Unstated = "this test"
	return p
}

// lostDigits is v, less what float32 keeps of it beside 4096. That is 0 in the reals, and up to 2⁻¹² in a run.
func (s scalar) lostDigits(v graph.Value) graph.Value {
	kept := s.rounded(s.line(1, s.rounded(s.line(1, v, 4096)), -4096))
	return s.rounded(s.sum(0, []float64{1, -1}, v, kept))
}

func TestAMarginWithinRoundingIsUnknown(t *testing.T) {
	for level, want := range map[float64]Verdict{1e-4: Unknown, 0.1: Unsat} {
		p := withoutWorstCase(reaches(level, 0, 1, func(s scalar) graph.Value { return s.lostDigits(0) }))
		result := verdictOf(t, p, Options{})
		if result.Verdict != want || (result.Arithmetic == Statistical) != (want == Unsat) {
			t.Errorf("level %v: got %v in %q arithmetic", level, result.Verdict, result.Arithmetic)
		}
		if want == Unknown && !strings.Contains(result.Reason, "--arithmetic real") {
			t.Errorf("level %v: the reason is %q", level, result.Reason)
		}
		if result := verdictOf(t, p, Options{Arithmetic: Real}); result.Arithmetic != Real {
			t.Errorf("level %v: got %v in the reals", level, result.Verdict)
		}
	}
}

// spike is 0 at both ends of [0, 1], and so are its rounding and the guess that is made from that.
func (s scalar) spike(height float64) graph.Value {
	distance := s.sum(0, []float64{1, 1}, s.apply(relax.ReLU, s.line(4, 0, -2)), s.apply(relax.ReLU, s.line(-4, 0, 2)))
	return s.line(height, s.apply(relax.ReLU, s.line(-1, distance, 1)), 0)
}

func TestAGuessedAllowanceMustBeJustified(t *testing.T) {
	for _, method := range []Method{Auto, DeepPoly} {
		for level, want := range map[float64]Verdict{0.11: Unknown, 100: Unsat} {
			p := withoutWorstCase(reaches(level, 0, 1, func(s scalar) graph.Value {
				huge := s.spike(1 << 20)
				return s.rounded(s.sum(0, []float64{1, -1}, s.rounded(s.sum(0, []float64{0.1, 1}, 0, huge)), huge))
			}))
			if result := verdictOf(t, p, Options{Method: method}); result.Verdict != want {
				t.Errorf("%s, level %v: got %v, %s", method, level, result.Verdict, result.Reason)
			}
		}
	}
}

// The margin of -|x| is thin only near 0, where little is rounded.
func TestABoxGetsAnAllowanceOfItsOwn(t *testing.T) {
	build := func(s scalar) graph.Value {
		x := s.rounded(s.line(0.3, 0, 0.001))
		return s.rounded(s.sum(0, []float64{-1, -1}, s.apply(relax.ReLU, x), s.apply(relax.ReLU, s.rounded(s.line(-1, x, 0)))))
	}
	one := withoutWorstCase(reaches(1e-6, -1e4, 1e4, func(s scalar) graph.Value {
		return s.rounded(s.sum(0, []float64{1, 0.5}, build(s), s.rounded(s.line(0.3, 0, 0.001))))
	}))
	many := one
	many.Regions = nil
	for i := range 40 {
		lo := math.Pow(1.5, float64(i)) / 1000
		many.Regions = append(many.Regions, Region{Lower: []float64{-lo}, Upper: []float64{lo}, Cases: one.Regions[0].Cases})
	}
	for name, p := range map[string]Problem{"one region": one, "many regions": many} {
		if result := verdictOf(t, p, Options{}); result.Arithmetic != Statistical {
			t.Errorf("%s: got %v, %s", name, result.Verdict, result.Reason)
		}
	}
}

// Each region but one has little rounding, and none may pass for that one.
func TestNoRegionHidesAmongMany(t *testing.T) {
	p := withoutWorstCase(reaches(1.001, 0, 1, func(s scalar) graph.Value {
		return s.rounded(s.sum(0, []float64{1, -1}, s.rounded(s.line(1, 0, 1)), 0))
	}))
	cases := p.Regions[0].Cases
	for i := range 70 {
		p.Regions = append(p.Regions, Region{Lower: []float64{float64(i)}, Upper: []float64{float64(i) + 1}, Cases: cases})
	}
	if result := verdictOf(t, p, Options{}); result.Verdict != Unsat {
		t.Errorf("got %v, %s", result.Verdict, result.Reason)
	}
	p.Regions = slices.Insert(p.Regions, 50, Region{Lower: []float64{65535}, Upper: []float64{65536}, Cases: cases})
	if result := verdictOf(t, p, Options{}); result.Verdict != Unknown {
		t.Errorf("with large inputs: got %v", result.Verdict)
	}
}

func TestWhatNoRoundingCanCrossNeedsNoMargin(t *testing.T) {
	p := withoutWorstCase(reaches(0, -1, 1, func(s scalar) graph.Value {
		return s.rounded(s.line(-0.3, s.apply(relax.ReLU, s.rounded(s.line(0.7, 0, 0.1))), 0))
	}))
	p.Regions[0].Cases[0][0].Strict = true
	if result := verdictOf(t, p, Options{}); result.Verdict != Unsat {
		t.Errorf("got %v, %s", result.Verdict, result.Reason)
	}
}

// onnxruntime's Tanh reaches 1.0000002.
func TestARuntimeMayPassTheLimitOfAFunction(t *testing.T) {
	for _, reach := range []float64{20, math.Inf(1)} {
		p := reaches(1, -reach, reach, func(s scalar) graph.Value { return s.rounded(s.apply(relax.Tanh, 0)) })
		p.Regions[0].Cases[0][0].Strict = true
		if result := verdictOf(t, p, Options{TimeLimit: time.Second}); result.Verdict != Unknown {
			t.Errorf("up to %v: got %v", reach, result.Verdict)
		}
		if result := verdictOf(t, p, Options{Arithmetic: Real}); result.Verdict != Unsat {
			t.Errorf("up to %v: got %v in the reals", reach, result.Verdict)
		}
	}
}

func TestANetworkThatMayBeNaNIsNotProved(t *testing.T) {
	for _, arithmetic := range []Arithmetic{Either, Real, Machine} {
		for lo, want := range map[float64]Verdict{0: Unsat, -1e-9: Unknown} {
			p := reaches(5, lo, 1, func(s scalar) graph.Value { return s.rounded(s.apply(relax.Sqrt, 0)) })
			if result := verdictOf(t, p, Options{Arithmetic: arithmetic, TimeLimit: time.Second}); result.Verdict != want {
				t.Errorf("%s, from %v: got %v, %s", arithmetic, lo, result.Verdict, result.Reason)
			}
		}
	}
}

func TestIntegersMayWrapAround(t *testing.T) {
	for hi, want := range map[float64]Verdict{60: Unsat, 70: Unknown} {
		p := reaches(1, 0, hi, func(s scalar) graph.Value {
			doubled := s.line(2, s.apply(relax.Floor, 0), 0)
			s.SetRounding(s.LayerOf(doubled), graph.Rounding{Limits: &graph.Limits{Least: -128, Most: 127}})
			return s.line(-1, doubled, 0)
		})
		if result := verdictOf(t, p, Options{}); result.Verdict != want {
			t.Errorf("up to %v: got %v, %s", hi, result.Verdict, result.Reason)
		}
	}
}

func TestAProofCoversEveryVariant(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	scaled := func(factor float64) *graph.Graph {
		g := &graph.Graph{Inputs: 1}
		g.Outputs = []graph.Value{scalar{g}.rounded(scalar{g}.line(factor, 0, 0))}
		return g
	}
	for name, c := range map[string]struct {
		variant *graph.Graph
		want    Verdict
	}{"harmless": {scaled(1.5), Unsat}, "beyond the level": {scaled(3), Unknown}, "not known": {nil, Unknown}} {
		ports := []graph.Port{{Shape: []int{1}}}
		model := graph.NewModel(scaled(1), ports, ports, graph.Variant{Graph: c.variant, Cause: "the nodes are fused"})
		p := reaching(Problem{Networks: []*network.Network{(*network.Network)(model)}, Regions: []Region{{Lower: []float64{0}, Upper: []float64{1}}}}, 2)
		result := verdictOf(t, p, Options{TimeLimit: time.Second})
		if result.Verdict != c.want || c.want == Unknown && !strings.Contains(result.Reason, "the nodes are fused") {
			t.Errorf("%s: got %v, %s", name, result.Verdict, result.Reason)
		}
		if result := verdictOf(t, p, Options{Arithmetic: Real}); result.Verdict != Unsat {
			t.Errorf("%s: got %v for the model as written", name, result.Verdict)
		}
	}
}

// In float64, 1e-17 + 1 - 1 is 0, and so below the input.
func TestARealWitnessIsConfirmed(t *testing.T) {
	p := reaches(1e-18, 1e-17, 2e-17, func(s scalar) graph.Value {
		return s.sum(0, []float64{1, -1}, 0, s.line(1, s.apply(relax.ReLU, s.line(1, 0, 1)), -1))
	})
	if result, err := Verify(t.Context(), p, Options{Arithmetic: Real, TimeLimit: time.Second}); err != nil || result.Verdict == Sat {
		t.Errorf("got %v at %v, %v", result.Verdict, result.Inputs, err)
	}
}

// onnxruntime folds the factors before a MatMul into one, and infinity times 0 is NaN.
func TestFactorsThatOverflowTogether(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	for second, want := range map[float64]Verdict{1e10: Unsat, 1e20: Unknown} {
		p := reaches(1e30, 0, 0, func(s scalar) graph.Value {
			times := func(factor float64, v graph.Value) graph.Value {
				return s.rounded(s.Add(graph.Sum([]float64{factor}, []graph.Value{v}))[0])
			}
			return times(second, times(1e20, 0))
		})
		if result := verdictOf(t, p, Options{}); result.Verdict != want {
			t.Errorf("times %v: got %v, %s", second, result.Verdict, result.Reason)
		}
	}
}

package engine

import (
	"context"
	"math"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/work"
)

// outputAtLeast is the case that output 0 of wellFormed is at least a threshold.
func outputAtLeast(threshold float64) Case {
	return Case{{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: threshold}}}
}

// sliced divides the box of wellFormed into n boxes, with a case for each.
func sliced(n int, c func(i int) Case) Problem {
	p := wellFormed()
	p.Regions = nil
	for i := range n {
		lo, hi := float64(i)/float64(n), float64(i+1)/float64(n)
		p.Regions = append(p.Regions, Region{Lower: []float64{lo, -1}, Upper: []float64{hi, 1}, Cases: []Case{c(i)}})
	}
	return p
}

const littleMemory = 8 << 20

func TestManyCasesInLittleMemory(t *testing.T) {
	const n = 12_000
	// No case of this list implies another.
	between := func(i int) Case {
		return append(outputAtLeast(2+float64(i)), Constraint{Linear: Linear{Terms: []Term{{1, Output(0)}}, Const: -3 - float64(i)}})
	}
	oneBox := wellFormed()
	for i := range n {
		oneBox.Regions[0].Cases = append(oneBox.Regions[0].Cases, between(i))
	}
	for _, p := range []Problem{sliced(n, between), oneBox} {
		calls, cases := 0, 0
		counting := func(ctx context.Context, part Problem, opts Options) (Result, error) {
			if calls, cases = calls+1, cases+countCases(part.Regions); footprint(part.Regions) > littleMemory {
				t.Errorf("a portion takes %d bytes", footprint(part.Regions))
			}
			return Verify(ctx, part, opts)
		}
		result, err := p.inPortions(t.Context(), Options{Memory: littleMemory, Certify: true}, counting)
		if err != nil || result.Verdict != Unsat || result.Arithmetic == "" || calls < 2 || cases != countCases(p.Regions) {
			t.Errorf("got %v, %v, after %d portions with %d cases", result.Verdict, err, calls, cases)
		}
		if result.Certificate != nil || !strings.Contains(result.Uncertified, "MiB") {
			t.Errorf("the lack of a certificate is explained by %q", result.Uncertified)
		}
		last := &p.Regions[len(p.Regions)-1]
		last.Cases = append(last.Cases, outputAtLeast(0.5))
		if result, err = p.inPortions(t.Context(), Options{Memory: littleMemory}, Verify); err != nil || result.Verdict != Sat {
			t.Errorf("with a last case that is met: got %v, %v", result.Verdict, err)
		}
	}
}

func TestVerdictsOfPortionsCombine(t *testing.T) {
	machine, overReals := Result{Verdict: Unsat, Arithmetic: Machine}, Result{Verdict: Unsat, Arithmetic: Real}
	unknown, endless := Result{Reason: "why"}, Result{Verdict: Timeout}
	for _, c := range []struct {
		parts []Result
		want  Result
	}{
		{[]Result{machine, machine}, machine},
		{[]Result{machine, overReals, machine}, overReals},
		{[]Result{machine, unknown, overReals}, unknown},
		{[]Result{unknown, endless, {Verdict: Sat}}, Result{Verdict: Sat}},
	} {
		var all [][]Region
		for i := range c.parts {
			all = append(all, []Region{{Lower: make([]float64, i)}})
		}
		got, err := Problem{}.inTurns(t.Context(), Options{}, func(ctx context.Context, p Problem, _ Options) (Result, error) {
			result := c.parts[len(p.Regions[0].Lower)]
			for ctx = work.Start(ctx, 1); result.Verdict == Timeout && ctx.Err() == nil; {
				work.Of(ctx).Add(work.Second)
			}
			return result, nil
		}, all)
		if err != nil || got.Verdict != c.want.Verdict || got.Arithmetic != c.want.Arithmetic || got.Reason != c.want.Reason {
			t.Errorf("%+v: got %+v, %v", c.parts, got, err)
		}
	}
}

func TestImpliedCasesAreDropped(t *testing.T) {
	var region Region
	for i := range 2000 {
		region.Cases = append(region.Cases, outputAtLeast(2+math.Abs(float64(i-700))))
	}
	strict := outputAtLeast(1)
	strict[0].Strict = true
	region.Cases = append(region.Cases, strict)
	kept := withoutImplied([]Region{region})[0].Cases
	if len(kept) != 2 || kept[0][0].Const != 2 || !kept[1][0].Strict || region.Cases[0][0].Const != 702 {
		t.Errorf("kept %v", kept)
	}
}

// Both lists are decided by the one constraint in their middle.
func TestManyConstraints(t *testing.T) {
	const n = 600
	for threshold, want := range map[float64]Verdict{0.4: Sat, 0.6: Unsat} {
		linear, derived := wellFormed(), wellFormed()
		linear.Regions[0].Cases, derived.Regions[0].Cases = []Case{outputAtLeast(threshold)}, []Case{outputAtLeast(threshold)}
		for i := range n {
			slope, limit := float64(i-n/2)/1024, 0.5+math.Abs(float64(i-n/2))
			l := Linear{Terms: []Term{{1, Output(0)}, {slope, Input(1)}}, Const: -limit}
			linear.Regions[0].Cases[0] = append(linear.Regions[0].Cases[0], Constraint{Linear: l})
			below := Linear{Const: -1}
			derived.Derived = append(derived.Derived,
				Derivation{Op: Max, Args: slices.Concat(slices.Repeat([]Linear{below}, 1+i%3), []Linear{l})},
				Derivation{Op: Min, Args: []Linear{{Terms: []Term{{1, Derived(2 * i)}}}, {Const: 1}}})
			derived.Regions[0].Cases[0] = append(derived.Regions[0].Cases[0], Constraint{Linear: Linear{Terms: []Term{{1, Derived(2*i + 1)}}}})
		}
		for _, p := range []Problem{linear, derived} {
			if result, err := p.inPortions(t.Context(), Options{}, Verify); err != nil || result.Verdict != want {
				t.Errorf("%d derived, threshold %v: got %v, %v", len(p.Derived), threshold, result.Verdict, err)
			}
		}
	}
}

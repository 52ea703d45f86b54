package engine

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/network"
)

// misclassifying asks for an input near a sample at which a seeded classifier prefers another class.
func misclassifying(seed uint64, radius float64) (p Problem, sample []float64) {
	net := (*network.Network)(seeded.Model(seeded.New(seed, 12, 1).Dense(8).ReLU().Dense(3).Done()))
	sample = seeded.Box(seed, 12, 0, 0).Lower
	scores, _ := net.Eval(sample)
	var region Region
	for class := range scores {
		if best := slices.Index(scores, slices.Max(scores)); class != best {
			region.Cases = append(region.Cases, Case{{Linear: Linear{Terms: []Term{{1, Output(best)}, {-1, Output(class)}}}}})
		}
	}
	for _, x := range sample {
		region.Lower, region.Upper = append(region.Lower, x-radius), append(region.Upper, x+radius)
	}
	return Problem{Networks: []*network.Network{net}, Regions: []Region{region}}, sample
}

func TestExplanationsSufficeAndAreMinimal(t *testing.T) {
	mixed := 0
	for seed := range uint64(40) {
		p, sample := misclassifying(seed, 0.6)
		size := 1 + int(seed%2)
		features := slices.Collect(slices.Chunk(rand.New(rand.NewPCG(seed, 0)).Perm(len(sample)), size))
		e, err := Explain(t.Context(), p, sample, features, Options{Threads: 1})
		if err != nil || e.Verdict != Unsat || len(e.Undecided) > 0 || len(e.Free)+len(e.Needed) != len(features) {
			t.Fatalf("seed %d: got %+v, %v", seed, e, err)
		}
		freeing := func(free ...int) Region {
			r := Region{slices.Clone(sample), slices.Clone(sample), p.Regions[0].Cases}
			for _, f := range free {
				for _, i := range features[f] {
					r.Lower[i], r.Upper[i] = p.Regions[0].Lower[i], p.Regions[0].Upper[i]
				}
			}
			return r
		}
		if r, _ := Verify(t.Context(), Problem{Networks: p.Networks, Regions: []Region{freeing(e.Free...)}}, Options{Threads: 1}); r.Verdict != Unsat {
			t.Errorf("seed %d: with %v free, the verdict is %v", seed, e.Free, r.Verdict)
		}
		original, _ := p.Networks[0].Eval(sample)
		for _, n := range e.Needed {
			box := freeing(append(slices.Clone(e.Free), n.Feature)...)
			for i, x := range n.Inputs {
				if x < box.Lower[i] || x > box.Upper[i] {
					t.Errorf("seed %d: the witness of feature %d changes input %d to %v", seed, n.Feature, i, x)
				}
			}
			if scores, _ := p.Networks[0].Eval(n.Inputs); scores[slices.Index(original, slices.Max(original))] == slices.Max(scores) {
				t.Errorf("seed %d: the witness of feature %d keeps the class", seed, n.Feature)
			}
		}
		if len(e.Free) > 0 && len(e.Needed) > 0 {
			mixed++
		}
	}
	if mixed < 20 {
		t.Errorf("only %d explanations have both free and needed features", mixed)
	}
}

func TestExplanationThatIsCutShort(t *testing.T) {
	p, sample := misclassifying(1, 2)
	ctx, cancel := context.WithCancel(t.Context())
	p.Accept = func(_, _ []float64) bool { cancel(); return true } // at the first counterexample
	e, err := Explain(ctx, p, sample, nil, Options{Threads: 1})
	if err != nil || e.Verdict != Unsat || len(e.Undecided) != len(sample) {
		t.Errorf("got %+v, %v", e, err)
	}
}

func TestIncompleteMethodLeavesFeaturesUndecided(t *testing.T) {
	undecided := 0
	for seed := range uint64(10) {
		p, sample := misclassifying(seed, 0.6)
		e, err := Explain(t.Context(), p, sample, nil, Options{Threads: 1, Method: DeepPoly})
		if err != nil || len(e.Free)+len(e.Needed)+len(e.Undecided) != len(sample) {
			t.Fatalf("seed %d: got %+v, %v", seed, e, err)
		}
		undecided += len(e.Undecided)
	}
	if undecided == 0 {
		t.Error("DeepPoly decided every feature")
	}
}

func TestNothingToExplain(t *testing.T) {
	p := wellFormed()
	for want, features := range map[string][][]int{"does not exist": {{2}}, "listed twice": {{0}, {1, 0}}} {
		_, err := Explain(t.Context(), p, []float64{0, 0}, features, Options{})
		expectError(t, err, want)
	}
	_, err := Explain(t.Context(), p, []float64{0, 2}, nil, Options{})
	expectError(t, err, "input 1 needs a finite range that holds")
	_, err = Explain(t.Context(), p, []float64{0}, nil, Options{})
	expectError(t, err, "the sample has 1 inputs")

	p.Regions[0].Cases[0][0].Const = 0.5
	if e, err := Explain(t.Context(), p, []float64{1, 0}, nil, Options{}); err != nil || e.Verdict != Sat || len(e.Undecided) != 2 {
		t.Errorf("a sample that meets a case gave %+v, %v", e, err)
	}
}

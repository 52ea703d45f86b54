package robustness

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// brighter loads 40 samples, with every outcome among them, for a model that says which of two pixels is brighter.
func brighter(t *testing.T, opts Options) *Experiment {
	t.Helper()
	var table strings.Builder
	for i := range 40 {
		fmt.Fprintf(&table, "0,%d,100\n", 80+4*i)
	}
	dir := fixture.Tree(t, map[string]string{"data.csv": table.String()})
	opts.Epsilon, opts.Scale = "0.1", 255
	e, err := Load(t.Context(), "../../../examples/brighter.onnx", filepath.Join(dir, "data.csv"), opts)
	fixture.Must(t, err)
	return e
}

func summarise(r Result) string { return fmt.Sprint(r.Row, r.Outcome(), r.Safe, r.Unsafe, r.Instead) }

func TestThreadsChangeNoResult(t *testing.T) {
	for _, opts := range []Options{{}, {MaxRadius: true}, {Curve: true}, {Norm: 2}} {
		results := map[int][]string{}
		for _, threads := range []int{1, 8} {
			opts.Engine.Threads = threads
			for r, err := range brighter(t, opts).Verify(t.Context()) {
				fixture.Must(t, err)
				results[threads] = append(results[threads], summarise(r))
			}
		}
		if len(results[1]) != 40 || !slices.Equal(results[1], results[8]) {
			t.Errorf("%+v: one thread gives\n%q\nand eight give\n%q", opts, results[1], results[8])
		}
	}
}

func TestMemoryLimitsTheSamplesAtOnce(t *testing.T) {
	for memory, want := range map[int64]int{1 << 20: 1, 100 << 20: 3, 1 << 30: 8} {
		if got := brighter(t, Options{Engine: engine.Options{Threads: 8, Memory: memory}}).width; got != want {
			t.Errorf("%d MiB allow %d samples at once, want %d", memory>>20, got, want)
		}
	}
}

func TestALaterAttemptKeepsTheRadiiThatAreDecided(t *testing.T) {
	attempt, err := brighter(t, Options{Engine: engine.Options{Threads: 2}}).attemptAt(39)
	fixture.Must(t, err)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	first, err := attempt(t.Context(), 1)
	fixture.Must(t, err)
	again, err := attempt(ended, 2)
	fixture.Must(t, err)
	if first.Verdict != engine.Unsat || summarise(again) != summarise(first) {
		t.Errorf("got %s, and then %s", summarise(first), summarise(again))
	}
}

// A full turn that runs out of time trusts the plain evaluation. A first turn must not.
func TestAFirstTurnThatIsCutShortDecidesNothing(t *testing.T) {
	attempt, err := brighter(t, Options{Engine: engine.Options{Threads: 2}}).attemptAt(5) // a tie
	fixture.Must(t, err)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if r, err := attempt(ended, 1); !errors.Is(err, errNeedsFullTurn) {
		t.Errorf("got %s and the error %v", summarise(r), err)
	}
}

func TestWhichAnswersNeedAFullTurn(t *testing.T) {
	for _, c := range []struct {
		found  engine.Result
		method engine.Method
		final  bool
	}{
		{engine.Result{Verdict: engine.Sat}, engine.Auto, true},
		{engine.Result{Verdict: engine.Unsat}, engine.Auto, true},
		{engine.Result{Verdict: engine.Timeout}, engine.DeepPoly, false},
		{engine.Result{}, "", false},
		{engine.Result{}, engine.DeepPoly, true},
		{engine.Result{Reason: "too little memory"}, engine.DeepPoly, false},
	} {
		if got := isFinal(c.found, c.method); got != c.final {
			t.Errorf("%v (%q) of method %q: final is %v", c.found.Verdict, c.found.Reason, c.method, got)
		}
	}
}

// Package tester holds the engine's randomised test. From a seed it draws a graph, a problem and
// options, and checks the engine's answers against two oracles that share no code with it: exact
// enumeration, and planted counterexamples. A failure is shrunk before it is shown.
package tester

import (
	"cmp"
	"flag"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"deepmip/engine"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

var (
	firstSeed = flag.Uint64("first", 0, "the first seed")
	seeds     = flag.Int("instances", 0, "the number of seeds (default 4000, or 400 with -short)")
	patience  = flag.Duration("patience", time.Millisecond, "the work of a call that need not end with a verdict, as a fast core's time")
	generous  = flag.Duration("limit", 5*time.Second, "the work of a call that must end with a verdict")
	shrinking = flag.Duration("shrink", 10*time.Second, "the time spent on shrinking each failure")
	threads   = flag.Int("threads", 0, "the threads of every random instance, in place of a drawn number")
	solver    = flag.String("solver", "", "the solver of MiniMIP and DeepMIP")
	replay    = flag.String("tape", "", "the tape that TestTape runs, as a failure prints it")
)

func instances() int {
	if testing.Short() {
		return cmp.Or(*seeds, 400)
	}
	return cmp.Or(*seeds, 4000)
}

func TestRandom(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(1000)) // the heap is tiny, and nearly all garbage
	count := instances()
	var verdicts [planted + 1][engine.Unsat + 1]int
	var met [planted + 1]int
	failures := map[string]int{}
	tally := certificates{}
	for i := range count {
		seed := *firstSeed + uint64(i)
		choices := seeded(seed)
		r := drawTrial(choices)
		verdict, err := r.runCounting(tally)
		if verdicts[r.family][verdict]++; r.met {
			met[r.family]++
		}
		if err == nil {
			continue
		}
		t.Errorf("seed %d: %v", seed, err)
		if failures[kindOf(err)]++; failures[kindOf(err)] == 1 {
			logShrunk(t, choices.choices, err)
		}
		if enough(failures[kindOf(err)]) {
			return
		}
	}
	tally.report(t)
	for f, n := range verdicts {
		t.Logf("%-11v %d sat, %d unsat, %d unknown, %d timeout; %d known to be met",
			family(f), n[engine.Sat], n[engine.Unsat], n[engine.Unknown], n[engine.Timeout], met[f])
	}
	if n := verdicts[wellScaled]; count >= 400 && min(n[engine.Sat], n[engine.Unsat], slices.Min(met[:])) < count/40 {
		t.Error("too few instances of some kind: the generator has lost its balance")
	}
}

// enough reports whether a test may stop after that many failures.
func enough(failures int) bool {
	return failures == 10 || failures > 0 && flag.Lookup("test.failfast").Value.String() == "true"
}

func kindOf(err error) string {
	kind, _, _ := strings.Cut(err.Error(), ":")
	return kind
}

func logShrunk(t *testing.T, choices []int, failure error) {
	choices = shrink(choices, *shrinking, func(choices []int) bool {
		_, err := drawTrial(&tape{choices: choices}).run()
		if err == nil || kindOf(err) != kindOf(failure) {
			return false
		}
		failure = err
		return true
	})
	var words []string
	for _, c := range choices {
		words = append(words, strconv.Itoa(c))
	}
	t.Logf("shrunk: %v\n%v-run Tape -tape %s", failure, drawTrial(&tape{choices: choices}), strings.Join(words, ","))
}

func TestTape(t *testing.T) {
	if *replay == "" {
		t.Skip("no -tape given")
	}
	var choices []int
	for word := range strings.SplitSeq(*replay, ",") {
		c, err := strconv.ParseUint(word, 10, 31)
		if err != nil {
			t.Fatal(err)
		}
		choices = append(choices, int(c))
	}
	r := drawTrial(&tape{choices: choices})
	if _, err := r.run(); err != nil {
		t.Errorf("%v\n%v", err, r)
	}
}

// A little work seldom lets the later stages finish. Here every method runs to its end on wider
// graphs, with budgets that stop many of its trees half-way.
func TestBoundsOfEveryMethod(t *testing.T) {
	for i := range instances() / 100 {
		seed := *firstSeed + uint64(i)
		in := (&instance{family: wellScaled, style: &style{tape: seeded(seed), digits: 1, width: 8}}).fill(1)
		if len(in.pieces) == 0 {
			continue
		}
		for _, method := range []engine.Method{engine.DeepPoly, engine.AlphaCROWN, engine.PRIMA, engine.MiniMIP, engine.DeepMIP, engine.Auto} {
			options := engine.Options{Method: method, Solver: engine.Solver(*solver), Threads: 1, Budget: oneOf(in.tape, 2, 8, 40)}
			e, err := engine.Bounds(t.Context(), in.Problem, options)
			if err == nil {
				err = in.checkEnclosure(e)
			}
			if err != nil {
				t.Fatalf("seed %d: %v\n%v", seed, err, &trial{instance: in, options: options, tuning: tuning.Default()})
			}
			if r := e.Outputs[0]; !finite(r.Upper - r.Lower) {
				t.Fatalf("seed %d: %s gives the range %v", seed, method, r)
			}
		}
	}
}

// The calls share one problem, so the race detector sees any write to it.
func TestConcurrentCallsLeaveNothingBehind(t *testing.T) {
	before := runtime.NumGoroutine()
	for seed := range uint64(60) {
		r := drawTrial(seeded(seed))
		r.options.Threads, r.bounds = 3, true
		text := r.String()
		var calls sync.WaitGroup
		for range 3 {
			calls.Go(func() {
				if _, err := r.run(); err != nil {
					t.Errorf("seed %d: %v", seed, err)
				}
			})
		}
		if calls.Wait(); r.String() != text {
			t.Errorf("seed %d: the problem was changed from\n%vto\n%v", seed, text, r)
		}
	}
	for deadline := time.Now().Add(hangsAfter); runtime.NumGoroutine() > before; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("goroutines are left:\n%s", stacks())
		}
	}
}

// Both searches and the attack run at once here, through several rounds of tightening, so the race
// detector sees anything that one of them changes while another reads it.
func TestSearchesSideBySideShareNothing(t *testing.T) {
	for seed := range uint64(12) {
		in := &instance{style: &style{tape: seeded(seed)}}
		in.wide()
		r := &trial{instance: in, options: engine.Options{Threads: 8}, tuning: tuning.Default(), refuse: true, depth: 8 * asWork(*patience)}
		r.tuning.FirstBudget, r.tuning.ShortestSlice = 1, 10*work.Microsecond
		if _, err := r.run(); err != nil {
			t.Errorf("seed %d: %v\n%v", seed, err, r)
		}
	}
}

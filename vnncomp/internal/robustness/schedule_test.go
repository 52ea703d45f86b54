package robustness

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"deepmip/engine"
)

// These tests run on the simulated clock of synctest, so no result depends on the machine's speed.

// simulation stands in for the engine. A sample takes its cost on one thread, and less on more.
type simulation struct {
	schedule
	costs []time.Duration

	mu                     sync.Mutex
	busy, attempts         int
	mostBusy, mostAttempts int
	samplesRead, fullTurns int
}

func simulate(threads int, timeout time.Duration, costs ...time.Duration) *simulation {
	s := &simulation{costs: costs}
	s.schedule = schedule{samples: len(costs), threads: threads, width: threads, lookahead: len(costs), timeout: timeout, read: s.attemptAt}
	return s
}

// takes is the time for a sample if n threads are √n times as fast as one.
func takes(cost time.Duration, threads int) time.Duration {
	return time.Duration(float64(cost) / math.Sqrt(float64(threads)))
}

func (s *simulation) attemptAt(i int) (attempt, error) {
	s.samplesRead++
	return func(ctx context.Context, threads int) (Result, error) {
		s.occupy(threads, 1)
		defer s.occupy(-threads, -1)
		ctx, cancel := withTimeout(ctx, s.timeout)
		defer cancel()
		r := Result{Row: i}
		select {
		case <-time.After(takes(s.costs[i], threads)):
			r.Verdict = engine.Unsat
		case <-ctx.Done():
			r.Verdict = engine.Timeout
		}
		return r, nil
	}, nil
}

func (s *simulation) occupy(threads, attempts int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.busy += threads
	s.attempts += attempts
	s.mostBusy, s.mostAttempts = max(s.mostBusy, s.busy), max(s.mostAttempts, s.attempts)
	if threads == s.threads {
		s.fullTurns++
	}
}

// all returns the results up to the first error, and how long they took.
func (s *simulation) all(ctx context.Context) (results []Result, took time.Duration, err error) {
	start := time.Now()
	for r, err := range s.results(ctx) {
		if err != nil {
			return results, time.Since(start), err
		}
		results = append(results, r)
	}
	return results, time.Since(start), nil
}

// oneByOne is how long the samples take if each has all the threads.
func (s *simulation) oneByOne() (total time.Duration) {
	for _, cost := range s.costs {
		total += min(takes(cost, s.threads), cmp.Or(s.timeout, math.MaxInt64))
	}
	return total
}

func TestSharingKeepsOrderLimitsAndVerdicts(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			costs := make([]time.Duration, 1+random.IntN(100))
			for i := range costs { // from a millisecond to a quarter of an hour, and mostly short
				costs[i] = time.Duration(1e6 * math.Pow(1e6, math.Pow(random.Float64(), 3)))
			}
			threads := []int{1, 2, 3, 4, 7, 16, 64}[random.IntN(7)]
			s := simulate(threads, []time.Duration{0, time.Second, time.Minute}[random.IntN(3)], costs...)
			s.width = min(threads, 1+random.IntN(2*threads))
			s.lookahead = s.width + random.IntN(100)

			results, took, err := s.all(t.Context())
			synctest.Wait()
			if err != nil || len(results) != len(costs) {
				t.Fatalf("seed %d: %d results of %d, and the error %v", seed, len(results), len(costs), err)
			}
			if s.mostBusy > threads || s.mostAttempts > s.width {
				t.Errorf("seed %d: %d threads of %d were busy, in %d attempts of %d", seed, s.mostBusy, threads, s.mostAttempts, s.width)
			}
			if took > s.oneByOne()*3/2 {
				t.Errorf("seed %d: took %v, against %v one by one", seed, took, s.oneByOne())
			}
			for i, r := range results {
				alone := takes(costs[i], threads)
				decidable := s.timeout == 0 || alone < s.timeout
				if r.Row != i || (r.Verdict == engine.Unsat) != decidable {
					t.Errorf("seed %d: result %d is %v for sample %d, which takes %v", seed, i, r.Verdict, r.Row, alone)
				}
				if decidable && r.Elapsed < alone || s.timeout > 0 && r.Elapsed > s.timeout+s.timeout/longestFirstTurn {
					t.Errorf("seed %d: sample %d reports %v, and takes %v", seed, i, r.Elapsed, alone)
				}
			}
		})
	}
}

func TestEasySamplesFillEveryThread(t *testing.T) {
	for _, threads := range []int{1, 2, 64} {
		synctest.Test(t, func(t *testing.T) {
			s := simulate(threads, time.Minute, slices.Repeat([]time.Duration{time.Second}, 640)...)
			const lastTurn = time.Second // the last sample may start again with all the threads
			if _, took, _ := s.all(t.Context()); took > 640*time.Second/time.Duration(threads)+lastTurn {
				t.Errorf("%d threads took %v", threads, took)
			}
		})
	}
}

func TestALoneSampleGetsAFullTurnAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(16, time.Minute, time.Hour)
		if _, took, _ := s.all(t.Context()); took != time.Minute || s.fullTurns != 1 {
			t.Errorf("took %v, with %d full turns", took, s.fullTurns)
		}
	})
}

func TestIdleThreadsHelpTheLastSample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(64, time.Minute, append(slices.Repeat([]time.Duration{time.Millisecond}, 99), 6*time.Second)...)
		if _, took, _ := s.all(t.Context()); took > 2*time.Second {
			t.Errorf("took %v", took)
		}
	})
}

func TestTwoThreadsWasteNoTurnOnTheLastSample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(2, time.Minute, 12*time.Second, time.Millisecond, time.Millisecond)
		if _, took, _ := s.all(t.Context()); took > s.oneByOne()*101/100 {
			t.Errorf("took %v, against %v one by one", took, s.oneByOne())
		}
	})
}

func TestFirstTurnsShrinkWhereTheyFail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(2, time.Minute, slices.Repeat([]time.Duration{20 * time.Second}, 100)...)
		if _, took, _ := s.all(t.Context()); took > s.oneByOne()*105/100 {
			t.Errorf("took %v, against %v one by one", took, s.oneByOne())
		}
	})
}

func TestASlowSampleLimitsTheResultsThatWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(2, time.Minute, append([]time.Duration{time.Second}, slices.Repeat([]time.Duration{time.Millisecond}, 99)...)...)
		s.lookahead = 10
		for range s.results(t.Context()) {
			break
		}
		if s.samplesRead > s.lookahead+1 { // delivering the first makes room for one more
			t.Errorf("%d samples were read", s.samplesRead)
		}
	})
}

func TestAnErrorComesAfterTheEarlierResults(t *testing.T) {
	faults := map[string]func() (attempt, error){
		"unreadable": func() (attempt, error) { return nil, errors.New("unreadable") },
		"malformed": func() (attempt, error) {
			return func(context.Context, int) (Result, error) { return Result{}, errors.New("malformed") }, nil
		},
		"internal error": func() (attempt, error) {
			return func(context.Context, int) (Result, error) { panic("a bug") }, nil
		},
	}
	for want, fault := range faults {
		synctest.Test(t, func(t *testing.T) {
			s := simulate(4, time.Minute, time.Hour, time.Second, 0, time.Second, time.Second)
			s.read = func(i int) (attempt, error) {
				if i == 2 {
					return fault()
				}
				return s.attemptAt(i)
			}
			if results, _, err := s.all(t.Context()); len(results) != 2 || err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %d results and the error %v", want, len(results), err)
			}
		})
	}
}

func TestAnInterruptYieldsNoSampleThatWasCutShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		s := simulate(2, time.Minute, time.Second, time.Hour, time.Second, time.Second)
		if results, took, err := s.all(ctx); len(results) != 1 || took != 30*time.Second || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %d results after %v, and the error %v", len(results), took, err)
		}
	})
}

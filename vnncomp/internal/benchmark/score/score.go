// Package score applies the competition's rules to the results of several tools.
//
// There is no ground truth but witnesses: a verdict stands until a replay speaks against it.
package score

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

// The points for a verdict that stands, and for one that does not.
const (
	reward  = 10
	penalty = -150
)

// Options say what to score. They are documented at vnncomp.Scoring.
type Options struct {
	Results, Benchmarks, Categories []string
}

// Answer is what a tool said about an instance.
type Answer struct {
	Class   suite.Class
	Seconds float64
	Finding        // about the witness, if the class is Sat
	Fault   string // why the answer is penalised, if it is

	claim claim
}

// Solved reports whether the answer earns points. A nil answer does not.
func (a *Answer) Solved() bool { return a != nil && a.Class.Decided() && a.Fault == "" }

// Word is the answer as the tool's results spell it, such as error_exit_code_137. A verdict that came
// too late is a timeout.
func (a *Answer) Word() string {
	if a.Class.Decided() || a.Class != a.claim.Class() || a.claim.Word == "" {
		return a.Class.String()
	}
	return a.claim.Word
}

// Instance holds the answers to an instance by tool, with nil where a tool has no row.
type Instance struct {
	suite.Key
	Answers []*Answer
}

// Disputed reports whether one tool said sat and another unsat.
func (in *Instance) Disputed() bool {
	said := func(class suite.Class) bool {
		return slices.ContainsFunc(in.Answers, func(a *Answer) bool { return a != nil && a.Class == class })
	}
	return said(suite.Sat) && said(suite.Unsat)
}

// Standing is a tool's tally on a benchmark or on all of them.
type Standing struct {
	Tool                        int // an index into Board.Tools
	Rows, Unsat, Sat, Penalties int
	Checked                     int // of Unsat, those whose certificate the batch found valid
	Points                      int
	Score                       float64 // up to 100 for each benchmark
	Seconds                     float64 // spent on the instances solved
}

// Benchmark is a category with the standings of the tools that ran it, the best first.
type Benchmark struct {
	Name      string
	Instances []*Instance
	Standings []Standing
}

// Board is the outcome of scoring.
type Board struct {
	Tools      []string
	Benchmarks []*Benchmark
	Ranking    []Standing
	Notes      []string // what was left out or taken on trust
	Unfinished []string // the tools whose batch has instances without a row

	tables    []resultTable
	catalogue *catalogue
}

// Score reads the results, replays the witnesses that it can, and ranks the tools.
func Score(ctx context.Context, opts Options, load Loader) (*Board, error) {
	catalogue, err := newCatalogue(opts.Benchmarks)
	if err != nil {
		return nil, err
	}
	b := &Board{catalogue: catalogue}
	if err := b.collect(opts); err != nil {
		return nil, err
	}
	b.matchCatalogue(catalogue)
	b.applyDeadlines(catalogue)
	if err := b.replay(ctx, catalogue, load); err != nil {
		return nil, err
	}
	b.noteCertificates()
	b.rank()
	return b, nil
}

// Instances yields the instances of every benchmark.
func (b *Board) Instances(yield func(*Instance) bool) {
	for _, benchmark := range b.Benchmarks {
		for _, in := range benchmark.Instances {
			if !yield(in) {
				return
			}
		}
	}
}

// applyDeadlines turns a late verdict into a timeout, where the rules of its year do so.
func (b *Board) applyDeadlines(catalogue *catalogue) {
	late := make([]int, len(b.Tools))
	for in := range b.Instances {
		for tool, a := range in.Answers {
			if a.Solved() && a.Seconds > catalogue.deadline(a.claim.Instance) {
				a.Class = suite.Timeout
				late[tool]++
			}
		}
	}
	for tool, n := range late {
		if n > 0 {
			b.notef("%s: %s came after the timeout and did not count.", b.Tools[tool], count(n, "verdict"))
		}
	}
}

func (b *Board) rank() {
	b.Ranking = b.blankStandings()
	for _, benchmark := range b.Benchmarks {
		standings := b.blankStandings()
		for _, in := range benchmark.Instances {
			for tool, a := range in.Answers {
				if a != nil {
					standings[tool].add(a)
					b.Ranking[tool].add(a)
				}
			}
		}
		best := slices.MaxFunc(standings, func(s, t Standing) int { return s.Points - t.Points }).Points
		for _, s := range standings {
			if s.Points > 0 {
				s.Score = 100 * float64(s.Points) / float64(best)
				b.Ranking[s.Tool].Score += s.Score
			}
			if s.Rows > 0 {
				benchmark.Standings = append(benchmark.Standings, s)
			}
		}
		sortStandings(benchmark.Standings)
	}
	sortStandings(b.Ranking)
}

func (b *Board) blankStandings() []Standing {
	standings := make([]Standing, len(b.Tools))
	for tool := range standings {
		standings[tool].Tool = tool
	}
	return standings
}

func (s *Standing) add(a *Answer) {
	s.Rows++
	switch {
	case a.Fault != "":
		s.Penalties++
		s.Points += penalty
	case a.Solved():
		s.Points += reward
		s.Seconds += a.Seconds
		if a.Class == suite.Sat {
			s.Sat++
		} else {
			s.Unsat++
		}
		if a.claim.checked.Grade == store.Valid {
			s.Checked++
		}
	}
}

// sortStandings puts the best first. A tie goes to the faster tool.
func sortStandings(standings []Standing) {
	slices.SortStableFunc(standings, func(s, t Standing) int {
		return cmp.Or(cmp.Compare(t.Score, s.Score), cmp.Compare(min(t.Points, 0), min(s.Points, 0)), cmp.Compare(s.Seconds, t.Seconds))
	})
}

func (b *Board) notef(format string, args ...any) {
	b.Notes = append(b.Notes, fmt.Sprintf(format, args...))
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"deepmip/engine/internal/work"
)

// A search keeps over a kilobyte for each case, so a problem with very many is decided a portion at a
// time. It is sat if one portion is, and unsat if all are. The portions take turns with a growing
// allowance of work, so that a hard one does not hide a counterexample in the next.

// About what the engine keeps for each of these, in bytes.
const caseBytes, constraintBytes, rangeBytes = 1500, 200, 64

const (
	// Up to mostWhole, a problem that fits the memory is decided whole. Past it, portions are faster too.
	mostWhole = 512 << 20
	// A portion takes a quarter of the memory, within these bounds.
	leastPortion, mostPortion = 4 << 20, 64 << 20
	portionTurn, turnGrowth   = 2 * work.Second, 4
)

// verifier decides a problem as a whole.
type verifier func(context.Context, Problem, Options) (Result, error)

// inPortions is verify, for a problem with any number of cases.
func (p Problem) inPortions(ctx context.Context, opts Options, verify verifier) (Result, error) {
	memory, need := cmp.Or(opts.Memory, defaultMemory), footprint(p.Regions)
	size := min(max(memory/4, leastPortion), mostPortion)
	few := need <= min(2*size, mostWhole) || need <= min(memory/2, mostWhole)
	if few || opts.Worst || (opts.Certify || opts.Counterexamples > 1) && need <= memory {
		p.mayRestate = true
		return verify(ctx, p, opts)
	}
	certify := opts.Certify
	opts.Certify, p.mayRestate = false, true
	result, err := p.inTurns(ctx, opts, verify, portions(withoutImplied(p.Regions), size))
	if certify && result.Verdict == Unsat {
		result.Uncertified = fmt.Sprintf("recording the proof of so many cases takes %d MiB of memory, where %d MiB are allowed for it", need>>20, memory>>20)
	}
	return result, err
}

// inTurns decides the portions of p's regions.
func (p Problem) inTurns(ctx context.Context, opts Options, verify verifier, waiting [][]Region) (Result, error) {
	all := Result{Verdict: Unsat, Arithmetic: Machine}
	others := 0 // the cases that are open outside the portion at hand
	for _, regions := range waiting {
		others += countCases(regions)
	}
	if report := opts.Progress; report != nil {
		opts.Progress = func(now Progress) { report(Progress{now.Stage, now.Open + others, now.Gap, now.Nodes + all.Nodes}) }
	}
	for turn := portionTurn; len(waiting) > 0; turn = turn.Scaled(turnGrowth) {
		if len(waiting) == 1 {
			turn = work.Never
		}
		var unfinished [][]Region
		for _, p.Regions = range waiting {
			others -= countCases(p.Regions)
			limited, cancel := work.Allow(ctx, turn)
			r, err := verify(limited, p, opts)
			cancel()
			if err != nil {
				return Result{}, err
			}
			r.Work, r.Nodes = r.Work+all.Work, r.Nodes+all.Nodes
			all.Work, all.Nodes, all.Stage = r.Work, r.Nodes, r.Stage
			switch {
			case r.Verdict == Sat, r.Verdict == Timeout && hasEnded(ctx):
				r.Open += others
				return r, nil
			case r.Verdict == Timeout:
				unfinished, others = append(unfinished, p.Regions), others+countCases(p.Regions)
			case r.Verdict == Unknown:
				others += r.Open
				all.Verdict, all.Arithmetic, all.Reason = Unknown, "", cmp.Or(all.Reason, r.Reason)
				all.Open, all.Gap = all.Open+r.Open, max(all.Gap, r.Gap)
			case all.Verdict == Unsat && (all.Arithmetic == Machine || r.Arithmetic == Real):
				all.Arithmetic = r.Arithmetic // the weakest counts
			}
		}
		waiting = unfinished
	}
	return all, nil
}

func hasEnded(ctx context.Context) bool { return ctx.Err() != nil }

func countCases(regions []Region) (n int) {
	for _, r := range regions {
		n += len(r.Cases)
	}
	return n
}

func (c Case) footprint() int64 { return caseBytes + constraintBytes*int64(len(c)) }

func footprint(regions []Region) (bytes int64) {
	for _, r := range regions {
		bytes += rangeBytes * int64(len(r.Lower))
		for _, c := range r.Cases {
			bytes += c.footprint()
		}
	}
	return bytes
}

// portions divides some regions into lists of about that many bytes each, which share their memory.
func portions(regions []Region, size int64) (all [][]Region) {
	for len(regions) > 0 {
		n, bytes := 1, footprint(regions[:1])
		if bytes > size && len(regions[0].Cases) > 1 {
			all = append(all, regions[0].portions(size)...)
			regions = regions[1:]
			continue
		}
		for ; n < len(regions); n++ {
			if bytes += footprint(regions[n : n+1]); bytes > size {
				break
			}
		}
		all, regions = append(all, regions[:n]), regions[n:]
	}
	return all
}

// portions divides the cases of one region.
func (r Region) portions(size int64) (all [][]Region) {
	for cases := r.Cases; len(cases) > 0; {
		n := 0
		for bytes := int64(0); n < len(cases) && bytes < size; n++ {
			bytes += cases[n].footprint()
		}
		all, cases = append(all, []Region{{r.Lower, r.Upper, cases[:n]}}), cases[n:]
	}
	return all
}

// withoutImplied drops cases that ask no less than another of their region, as all but one in a list
// of thresholds do. Each is compared only with the latest that begins with the same term.
func withoutImplied(regions []Region) []Region {
	const many = 1024
	if !slices.ContainsFunc(regions, func(r Region) bool { return len(r.Cases) > many }) {
		return regions
	}
	regions = slices.Clone(regions)
	for i, r := range regions {
		if len(r.Cases) <= many {
			continue
		}
		var kept []Case
		latest := map[Term]int{}
		for _, c := range r.Cases {
			var first Term
			if len(c) > 0 && len(c[0].Terms) > 0 {
				first = c[0].Terms[0]
			}
			switch k, known := latest[first]; {
			case known && c.implies(kept[k]):
			case known && kept[k].implies(c):
				kept[k] = c
			default:
				latest[first], kept = len(kept), append(kept, c)
			}
		}
		regions[i].Cases = kept
	}
	return regions
}

// implies reports whether two cases differ only in constants, and those of c are no easier to meet.
func (c Case) implies(other Case) bool {
	return slices.EqualFunc(c, other, func(a, b Constraint) bool {
		return a.Const >= b.Const && a.Err == b.Err && a.Strict == b.Strict && slices.Equal(a.Terms, b.Terms)
	})
}

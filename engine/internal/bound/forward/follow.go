package forward

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Most maxima are won by so much that the loser needs no form: one step of interval arithmetic from the
// layer before shows that it loses. That spares half the products or more. Which losers those are is
// guessed, from a random corner of the box. A wrong guess only costs precision.

const (
	nearShare = 0.3 // of the scale: a loser that near is followed, for the sake of the symbols of a cut
	mixSwing  = 1.3 // the range of a lead, relative to how far the corner moves it
	nearSwing = 8   // and so is one within so many times the interval that the corner suggests
)

// linearise finds the winners, and the values to follow: all that a followed value is computed from.
func (f *Forms) linearise(ctx context.Context) {
	random := rand.New(rand.NewPCG(1, 2))
	centre, corner := make([]float64, len(f.box.Lower)), slices.Clone(f.box.Lower)
	for i, hi := range f.box.Upper {
		centre[i], _ = ball(f.box.Lower[i], hi)
		if random.IntN(2) == 0 {
			corner[i] = hi
		}
	}
	(&Point{net: f.net, values: f.mid}).Move(ctx, centre)
	(&Point{net: f.net, values: f.rad}).Move(ctx, corner)
	clear(f.state)
	f.shares = map[graph.Value]float64{}
	for _, s := range f.net.steps {
		f.guessContests(s)
	}
	f.guessSwings(ctx)

	for _, v := range f.net.graph.Outputs {
		f.state[v] |= followed
	}
	for k, s := range slices.Backward(f.net.steps) {
		if s.affine != nil {
			f.followSums(s)
		} else if s.first != nil {
			f.scale[k] = f.scaleOf(s)
			f.followMaxima(s, nearShare*f.scale[k])
		}
	}
}

// guessContests finds the winners of a step, and which maxima to mix and to compare. rad holds the corner.
func (f *Forms) guessContests(s *step) {
	const grain = 1024 // a share is a multiple of its inverse, so that the rest is exact
	own := of(s, f.state)
	for i := range s.first {
		if a, b := s.operands(i); f.mid[a] > at(f.mid, b) {
			own[i] = firstWins
		}
		winner, loser := f.contest(s, i)
		lead := at(f.mid, winner) - at(f.mid, loser)
		ofWinner, ofLoser := at(f.rad, winner)-at(f.mid, winner), at(f.rad, loser)-at(f.mid, loser)
		if s.second != nil && lead < nearSwing*(math.Abs(ofWinner)+math.Abs(ofLoser)) {
			own[i] |= compared
		}
		swing := mixSwing * math.Abs(ofWinner-ofLoser)
		if share := math.Round(grain*(1-lead/swing)/2) / grain; share > 0 && swing > tie*math.Abs(at(f.mid, winner)) {
			own[i] |= mixed
			f.shares[s.start+graph.Value(i)] = share
		}
	}
}

// guessSwings sets reach to about what each value would have if it were not followed. rad holds the corner.
func (f *Forms) guessSwings(ctx context.Context) {
	for _, s := range f.net.steps {
		mid, moved, swing := of(s, f.mid), of(s, f.rad), of(s, f.reach)
		if s.affine != nil && ctx.Err() == nil {
			f.net.multiply(s, magnitudes, product{swing, f.rad})
			copy(moved, swing)
			continue
		}
		for i := range moved {
			moved[i] = math.Abs(moved[i] - mid[i])
			swing[i] = moved[i]
		}
		for i := range s.first {
			a, b := s.operands(i)
			if f.mid[a] <= at(f.mid, b) {
				a = b
			}
			swing[i] = at(f.reach, a)
		}
	}
}

func (f *Forms) followSums(s *step) {
	own := of(s, f.state)
	for _, b := range s.affine.Blocks {
		if slices.ContainsFunc(b.Rows, func(row int32) bool { return own[row]&followed != 0 }) {
			for _, v := range b.Cols {
				f.state[v] |= followed
			}
		}
	}
	for _, e := range s.affine.Entries {
		f.state[e.Col] |= own[e.Row]
	}
}

// scaleOf is the root mean square of the first operands of some maxima.
func (f *Forms) scaleOf(s *step) float64 {
	squares := 0.0
	for _, v := range s.first {
		squares += f.mid[v] * f.mid[v]
	}
	return math.Sqrt(squares / float64(s.len()))
}

func (f *Forms) followMaxima(s *step, near float64) {
	own := of(s, f.state)
	for i := range own {
		if own[i]&followed == 0 {
			own[i] &= firstWins
			continue
		}
		winner, loser := f.contest(s, i)
		if winner != zero {
			f.state[winner] |= followed
		}
		if loser == zero {
			continue
		}
		far := at(f.mid, winner)-f.mid[loser] > near+nearSwing*f.reach[loser]
		if !far || own[i]&(mixed|compared) != 0 {
			f.state[loser] |= followed
		}
	}
}

package work

import (
	"context"
	"testing"
)

func TestATaskCountsThoseBelowIt(t *testing.T) {
	ctx := Start(t.Context(), 4)
	Of(ctx).Add(100)
	Apart(Narrow(ctx, 2), func(ctx context.Context) {
		Of(ctx).Add(300)
		if got := Of(ctx).Spent(); got != 300 || Of(ctx).Cores() != 2 {
			t.Errorf("the inner task has spent %d on %d cores", got, Of(ctx).Cores())
		}
	})
	if got := Of(ctx).Since(30); got != 370 {
		t.Errorf("got %d, want 370", got)
	}
}

func TestLimitsEndInOrderWhateverTheCores(t *testing.T) {
	ctx := Start(t.Context(), 8)
	Of(ctx).Add(1000)
	long, cancelLong := WithLimit(ctx, 100)
	defer cancelLong()
	short, cancelShort := WithLimit(ctx, 20)
	defer cancelShort()
	for _, step := range []struct {
		add                 Amount
		shortEnds, longEnds bool
	}{{19, false, false}, {1, true, false}, {79, true, false}, {1, true, true}} {
		Of(ctx).Add(step.add)
		if (short.Err() != nil) != step.shortEnds || (long.Err() != nil) != step.longEnds || ctx.Err() != nil {
			t.Fatalf("at %d: the short limit says %v and the long one %v", Of(ctx).Spent(), short.Err(), long.Err())
		}
	}
}

func TestTallyHandsOnLumps(t *testing.T) {
	tally := Tally{Task: Of(Start(t.Context(), 1))}
	tally.Add(lump - 1)
	if got := tally.Task.Spent(); got != 0 {
		t.Errorf("got %d before a whole lump", got)
	}
	tally.Add(2)
	if got := tally.Task.Spent(); got != lump+1 {
		t.Errorf("got %d, want %d", got, lump+1)
	}
}

func TestWithoutATaskNothingCounts(t *testing.T) {
	ctx, cancel := WithLimit(t.Context(), 1)
	defer cancel()
	Of(ctx).Add(Second)
	if Of(ctx).Spent() != 0 || !Proceed(ctx) {
		t.Error("a context without a task counted work")
	}
}

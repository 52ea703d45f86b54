package work

import "testing"

func TestNowIsWorkForEachWorker(t *testing.T) {
	m := Of(Start(t.Context(), 4))
	m.Add(100)
	m.Add(300)
	if m.Now() != 100 || m.Total() != 400 || m.Since(30) != 70 {
		t.Errorf("got %d of %d", m.Now(), m.Total())
	}
}

func TestLimitsEndInOrder(t *testing.T) {
	ctx := Start(t.Context(), 2)
	Of(ctx).Add(1000)
	long, cancelLong := WithLimit(ctx, 50)
	defer cancelLong()
	short, cancelShort := WithLimit(ctx, 10)
	defer cancelShort()
	for _, step := range []struct {
		add                 Amount
		shortEnds, longEnds bool
	}{{19, false, false}, {1, true, false}, {79, true, false}, {1, true, true}} {
		Of(ctx).Add(step.add)
		if (short.Err() != nil) != step.shortEnds || (long.Err() != nil) != step.longEnds || ctx.Err() != nil {
			t.Fatalf("at %d: the short limit says %v and the long one %v", Of(ctx).Total(), short.Err(), long.Err())
		}
	}
}

func TestTallyHandsOnLumps(t *testing.T) {
	tally := Tally{Meter: Of(Start(t.Context(), 1))}
	tally.Add(lump - 1)
	if got := tally.Meter.Total(); got != 0 {
		t.Errorf("got %d before a whole lump", got)
	}
	tally.Add(2)
	if got := tally.Meter.Total(); got != lump+1 {
		t.Errorf("got %d, want %d", got, lump+1)
	}
}

func TestWithoutAMeterNothingCounts(t *testing.T) {
	ctx, cancel := WithLimit(t.Context(), 1)
	defer cancel()
	Of(ctx).Add(Second)
	if Of(ctx).Now() != 0 || ctx.Err() != nil {
		t.Error("a context without a meter counted work")
	}
}

package run

import (
	"context"
	"sync"
	"time"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The worst open bound of a search holds at any moment, but it is not yet a bound on an optimum: the allowance for
// rounding is still to be justified, and there may be other regions. So when the time is up, an optimisation is not
// simply stopped. Its searches concede: each raises the threshold past its worst open bound, which closes all its
// nodes. The proof then ends as any other does, and the threshold that it ends with is the bound.

// Concession says when the searches are to concede. With a nil one, they never do. It is safe for concurrent use.
type Concession struct {
	mu    sync.Mutex
	due   bool
	stops []context.CancelFunc
}

// After a concession, a proof may take a sixteenth of what it has taken so far, within these limits.
const leastGrace, mostGrace = 20 * time.Millisecond, time.Second

// Anytime returns a concession that is due when ctx ends, or when its task has done that much more work. The context
// that it returns lasts a little longer, so that the proofs can end.
func Anytime(ctx context.Context, limit work.Amount) (lasting context.Context, c *Concession, release func()) {
	if ctx.Err() != nil {
		return ctx, &Concession{due: true}, func() {}
	}
	lasting, end := context.WithCancel(context.WithoutCancel(ctx))
	c, task, began := &Concession{}, work.Of(ctx), time.Now()
	spentBefore := task.Spent()
	concede := sync.OnceFunc(func() {
		took := task.Since(spentBefore) / work.Amount(task.Cores())
		task.After(min(max(took/16, work.Second.Scaled(leastGrace.Seconds())), work.Second.Scaled(mostGrace.Seconds())), end)
		c.fallDue()
	})
	task.After(limit, concede)
	stop := context.AfterFunc(ctx, func() {
		concede()
		time.AfterFunc(min(max(time.Since(began)/16, leastGrace), mostGrace), end)
	})
	return lasting, c, func() { stop(); end() }
}

func (c *Concession) fallDue() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.due = true
	for _, stop := range c.stops {
		stop()
	}
}

// Due reports whether it is time to concede.
func (c *Concession) Due() bool {
	if c == nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.due
}

// Until returns a context for a search, which also ends when the concession is due.
func (c *Concession) Until(ctx context.Context) (context.Context, context.CancelFunc) {
	if c == nil {
		return ctx, func() {}
	}
	ctx, stop := context.WithCancel(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stops = append(c.stops, stop); c.due {
		stop()
	}
	return ctx, stop
}

// Closes refutes the cases of some regions by raising their level to a ceiling, if it is time for that and they
// have one. See spec.Ceiling.
func (c *Concession) Closes(open []spec.Region, ceiling float64) bool {
	return c.Due() && spec.RaisePast(spec.Cases(open), ceiling)
}

package work

import (
	"context"
	"slices"
)

// Contestant is one of several ways to the same end.
type Contestant struct {
	// Task is set by Race before any contestant starts.
	Task *Task
	// Share is its first share of the work; see SetShare.
	Share float64
	// Delay is about how much the others do before it starts.
	Delay Amount
	// Run works until its context ends, and calls Proceed as it goes. It may return earlier, and reports
	// whether the race is then over.
	Run func(ctx context.Context) (over bool)
}

// Race runs each contestant as a task of its own, until one says that the race is over or all have
// returned. It raises again the panic of any. The context must be that of a run.
func Race(ctx context.Context, contestants ...*Contestant) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	parent := Of(ctx)
	p, running, done := parent.pool, len(contestants), make(chan struct{})
	var faults fault
	compete := func(c *Contestant) {
		over := false
		fault := catch(func() { over = c.Run(c.Task.in(ctx)) })
		if over || fault != "" {
			cancel()
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		faults += fault
		parent.disown(c.Task)
		if running--; running == 0 {
			close(done) // the core goes back to the caller
		} else {
			p.release()
		}
	}

	p.mu.Lock()
	for _, c := range contestants {
		c.Task = parent.adopt()
		c.Task.share, c.Task.delay = c.Share, c.Delay
		c.Task.requests = []request{{grant: func() { go compete(c) }}}
	}
	p.release()
	p.mu.Unlock()
	<-done
	faults.raise()
}

// Apart calls job as a task of its own, on the caller's core. It lets jobs that run side by side each
// read their own work.
func Apart(ctx context.Context, job func(ctx context.Context)) {
	parent := Of(ctx)
	p := parent.pool
	p.mu.Lock()
	child := parent.adopt()
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		parent.disown(child)
		p.dispatch()
	}()
	job(child.in(ctx))
}

// adopt returns a new task below t. It needs the pool's lock, as does disown.
func (t *Task) adopt() *Task {
	child := newTask(t.pool, t)
	t.children = append(t.children, child)
	return child
}

func (t *Task) disown(child *Task) {
	t.children = slices.DeleteFunc(t.children, func(other *Task) bool { return other == child })
}

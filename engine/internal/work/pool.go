package work

import (
	"context"
	"math"
	"sync"
)

// The pool is a fair-share scheduler. Each task has a share of its parent's work, and a free core goes to
// the task that is furthest behind its share. A task cannot be interrupted, so it calls Proceed now and then.
// Every choice follows from the meters alone, so with one core the tasks take the same turns in every run.

type pool struct {
	cores int
	root  *Task

	mu   sync.Mutex
	free int // cores that no goroutine holds
}

// request asks for a core.
type request struct {
	team  *Team  // that it would join; may be nil
	grant func() // sets a goroutine going, which then holds the core; it is called under the pool's lock
}

// A task offers its core to the others whenever its work has grown by a sixteenth, within these limits.
// Shorter turns would spend too long refilling the cache.
const shortestTurn, longestTurn = Millisecond / 2, 20 * Millisecond

// Proceed reports whether the context is still live. It may first let other tasks have the caller's
// core for a while, so the caller must hold no lock.
func Proceed(ctx context.Context) bool {
	if ctx.Err() != nil {
		return false
	}
	t := Of(ctx)
	if t == nil || t == t.pool.root || t.spent.Load() < t.nextYield.Load() {
		return true
	}
	spent := t.Spent()
	t.nextYield.Store(int64(spent + min(max(spent/16, shortestTurn), longestTurn)))
	granted := make(chan struct{})
	t.pool.mu.Lock()
	t.requests = append(t.requests, request{grant: func() { close(granted) }})
	t.pool.release()
	t.pool.mu.Unlock()
	<-granted
	return ctx.Err() == nil
}

// release gives the caller's core back. It needs the lock.
func (p *pool) release() {
	p.free++
	p.dispatch()
}

// dispatch hands out the free cores. It needs the lock.
func (p *pool) dispatch() {
	for p.free > 0 {
		t := p.root.neediest()
		if t == nil {
			return
		}
		r := t.requests[0]
		t.requests = t.requests[1:]
		p.free--
		r.grant()
	}
}

// neediest returns the task, at or below t, whose request comes next. It is nil if no core is wanted.
//
// A task with a small share may run ahead on cores that would stand idle, but only to twice its share.
// Otherwise it would hold every core each time that the others pass through a serial step.
func (t *Task) neediest() (found *Task) {
	if len(t.requests) > 0 {
		return t
	}
	slowest := math.Inf(1)
	for _, child := range t.children {
		slowest = min(slowest, child.progress())
	}
	var least float64
	for _, child := range t.children {
		progress := child.progress()
		tooFarAhead := child.share < 0.5 && progress > 2*slowest
		if tooFarAhead || found != nil && progress >= least {
			continue
		}
		if below := child.neediest(); below != nil {
			found, least = below, progress
		}
	}
	return found
}

// progress is the work of the parent at which the task's own would be exactly its share.
func (t *Task) progress() float64 { return float64(t.delay) + float64(t.Spent()+1)/t.share }

// SetShare sets the task's part of all the work that it and its siblings have done and will do. With a share
// of 0 it runs only when no sibling has more.
func (t *Task) SetShare(share float64) {
	t.pool.mu.Lock()
	defer t.pool.mu.Unlock()
	t.share = share
	t.pool.dispatch()
}

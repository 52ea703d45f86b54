// Package work counts what a run has done, and is the only clock that the engine steers by. A count
// is the same on every machine and under any load, so with one thread a run can be repeated.
//
// The run's Meter travels in its context, as its deadline does.
package work

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// Amount is a quantity of work. Its unit is one multiply-add in each of a batch's 32 lanes; other
// work is charged at about what it takes in comparison.
type Amount int64

// These are about what one core with AVX-512 does in that time.
const (
	Microsecond Amount = 2000
	Millisecond        = 1000 * Microsecond
	Second             = 1000 * Millisecond
)

// Never is a reading that no meter reaches.
const Never Amount = math.MaxInt64 / 1024

// Scaled is a times a factor, and at most Never.
func (a Amount) Scaled(factor float64) Amount {
	return Amount(min(float64(a)*factor, float64(Never)))
}

// Meter adds up the work of a team. A nil Meter counts nothing.
type Meter struct {
	workers Amount
	total   atomic.Int64
	next    atomic.Int64 // the total at which the first alarm is due

	mu     sync.Mutex
	alarms []alarm
}

type alarm struct {
	at   int64
	ring func()
}

type key struct{}

// Start returns a context with a meter at 0, for a team of that size.
func Start(ctx context.Context, workers int) context.Context {
	m := &Meter{workers: Amount(workers)}
	m.next.Store(math.MaxInt64)
	if a, ok := ctx.Value(allowanceKey{}).(allowance); ok {
		m.After(a.limit, a.cancel)
	}
	return context.WithValue(ctx, key{}, m)
}

type allowanceKey struct{}

type allowance struct {
	limit  Amount
	cancel context.CancelFunc
}

// Allow is WithLimit for a run that is yet to Start its meter.
func Allow(ctx context.Context, limit Amount) (context.Context, context.CancelFunc) {
	limited, cancel := context.WithCancel(ctx)
	return context.WithValue(limited, allowanceKey{}, allowance{limit, cancel}), cancel
}

// Of returns the meter of a context, or nil.
func Of(ctx context.Context) *Meter {
	m, _ := ctx.Value(key{}).(*Meter)
	return m
}

// Now is the work done for each worker, which stands for the time that has passed.
func (m *Meter) Now() Amount {
	if m == nil {
		return 0
	}
	return Amount(m.total.Load()) / m.workers
}

// Since is the work done for each worker since an earlier reading.
func (m *Meter) Since(start Amount) Amount { return m.Now() - start }

// Total is the work of all the workers together.
func (m *Meter) Total() Amount {
	if m == nil {
		return 0
	}
	return Amount(m.total.Load())
}

// Add counts work done by one worker.
func (m *Meter) Add(a Amount) {
	if m == nil {
		return
	}
	if total := m.total.Add(int64(a)); total >= m.next.Load() {
		m.ring(total)
	}
}

// After calls ring, from the worker that gets there, once Now has grown by that much.
func (m *Meter) After(a Amount, ring func()) {
	if m == nil || a >= Never/m.workers {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	at := m.total.Load() + int64(a*m.workers)
	m.alarms = append(m.alarms, alarm{at, ring})
	m.next.Store(min(m.next.Load(), at))
}

func (m *Meter) ring(total int64) {
	var due []alarm
	m.mu.Lock()
	next := int64(math.MaxInt64)
	for _, a := range m.alarms {
		if a.at <= total {
			due = append(due, a)
		} else {
			next = min(next, a.at)
		}
	}
	m.alarms = slices.DeleteFunc(m.alarms, func(a alarm) bool { return a.at <= total })
	m.next.Store(next)
	m.mu.Unlock()
	for _, a := range due {
		a.ring()
	}
}

// WithLimit is context.WithTimeout for work: the context ends once each worker has done that much.
func WithLimit(ctx context.Context, limit Amount) (context.Context, context.CancelFunc) {
	limited, cancel := context.WithCancel(ctx)
	Of(ctx).After(limit, cancel)
	return limited, cancel
}

// Tally is one worker's way to a Meter. It hands its work on in lumps, so that many workers with
// small batches do not fight over one counter.
type Tally struct {
	Meter   *Meter
	pending Amount
}

const lump = 25 * Microsecond

// Add counts work.
func (t *Tally) Add(a Amount) {
	t.pending += a
	if t.pending >= lump {
		t.Meter.Add(t.pending)
		t.pending = 0
	}
}

package robustness

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"
)

// Most samples are easy, and an easy sample cannot keep several threads busy. So each sample first gets a
// short turn on few threads, beside other samples. A sample that this turn does not decide then gets a
// full turn: all the threads, all the memory and its whole timeout. Sharing thus never costs a verdict.
//
// The engine cannot take on more threads in the middle of a search, so a first turn that fails is wasted.
// Its length is chosen to keep that waste small.

const (
	// A first turn lasts between these fractions of the timeout.
	longestFirstTurn, shortestFirstTurn = 8, 64
	// nominalTimeout takes the place of the timeout in those fractions if there is none.
	nominalTimeout = time.Minute
	// A second attempt at a sample starts from nothing, so it can only overtake the first with about
	// raceFactor times its threads.
	raceFactor = 3
)

// attempt verifies one sample with that many threads. Several attempts at a sample may run at once.
// With fewer than all the threads, an error only means that the sample needs a full turn.
type attempt func(ctx context.Context, threads int) (Result, error)

// schedule says how samples share the threads.
type schedule struct {
	samples   int
	threads   int
	width     int // the most attempts that the memory has room for
	lookahead int // the most samples that may be begun but not yet delivered
	timeout   time.Duration
	// read is called for each sample in order, from one goroutine.
	read func(i int) (attempt, error)
}

// outcome is what a sample ends with.
type outcome struct {
	Result
	err error
}

type phase uint8

const (
	inFirstTurn phase = iota
	awaitingFullTurn
	inFullTurn
	finished
)

// job is a sample that has been begun.
type job struct {
	attempt attempt
	phase   phase
	outcome outcome
	elapsed time.Duration // in the turns that have ended

	// All the attempts of a turn share its context, and the first to return ends it.
	turn      context.Context
	endTurn   context.CancelFunc
	turnStart time.Time
	threads   int // of the latest attempt
}

// returned is the message of an attempt that has ended.
type returned struct {
	job     *job
	threads int
	outcome outcome
	at      time.Time
}

// scheduler is the state of a schedule that is running. Only the goroutine of run touches it.
type scheduler struct {
	schedule
	begun       int
	undelivered []*job // in order
	unfinished  []*job // in order
	idle        int    // threads
	firstTurn   time.Duration
	returns     chan returned
}

// results runs the schedule, and yields as Experiment.Verify does. The scheduler has a goroutine of its own,
// so that threads get new samples while the caller writes a result.
func (plan schedule) results(ctx context.Context) iter.Seq2[Result, error] {
	return func(yield func(Result, error) bool) {
		running, stop := context.WithCancel(ctx)
		outcomes, ended := make(chan outcome), make(chan struct{})
		go func() {
			defer close(ended)
			plan.run(running, outcomes)
		}()
		defer func() {
			stop()
			select {
			case <-ended: // and so the caller may read the data again
			case <-ctx.Done():
			}
		}()
		for range plan.samples {
			var o outcome
			select {
			case o = <-outcomes:
			case <-ctx.Done():
			}
			if ctx.Err() != nil {
				o = outcome{err: ctx.Err()}
			}
			if !yield(o.Result, o.err) || o.err != nil {
				return
			}
		}
	}
}

// run sends each sample's outcome in order, until all are sent or ctx ends.
func (plan schedule) run(ctx context.Context, outcomes chan<- outcome) {
	s := &scheduler{
		schedule: plan, idle: plan.threads, firstTurn: plan.fraction(longestFirstTurn),
		returns: make(chan returned, plan.threads), // so that no attempt blocks once run has returned
	}
	for ctx.Err() == nil && (s.begun < s.samples || len(s.undelivered) > 0) {
		s.useIdleThreads(ctx)
		var deliver chan<- outcome // nil until the next sample is finished
		var next outcome
		if len(s.undelivered) > 0 && s.undelivered[0].phase == finished {
			deliver, next = outcomes, s.undelivered[0].outcome
		}
		select {
		case deliver <- next:
			s.undelivered[0] = nil
			s.undelivered = s.undelivered[1:]
		case r := <-s.returns:
			s.collect(r)
		case <-ctx.Done():
		}
	}
}

// fraction is the timeout divided by n.
func (plan schedule) fraction(n time.Duration) time.Duration {
	return cmp.Or(plan.timeout, nominalTimeout) / n
}

// leastThreads is what an attempt must take. Its share of the memory is the same as its share of the threads.
func (plan schedule) leastThreads() int {
	least := (plan.threads + plan.width - 1) / plan.width
	if 2*least > plan.threads { // no other attempt would fit beside it
		return plan.threads
	}
	return least
}

// useIdleThreads starts what it can. While a sample waits for all the threads, no later one is begun.
func (s *scheduler) useIdleThreads(ctx context.Context) {
	waiting := slices.IndexFunc(s.unfinished, func(j *job) bool { return j.phase == awaitingFullTurn })
	switch {
	case waiting < 0:
		for s.begun < s.samples && s.idle >= s.leastThreads() && len(s.undelivered) < s.lookahead {
			s.begin(ctx, max(s.leastThreads(), s.idle/(s.samples-s.begun)))
		}
	case s.idle == s.threads:
		s.startTurn(ctx, s.unfinished[waiting], s.threads)
	}
	s.helpStragglers()
}

// begin reads the next sample and starts its turn.
func (s *scheduler) begin(ctx context.Context, threads int) {
	j := &job{}
	j.outcome.err = catchPanic(func() (err error) {
		j.attempt, err = s.read(s.begun)
		return err
	})
	s.begun++
	s.undelivered = append(s.undelivered, j)
	if j.outcome.err != nil {
		j.phase, s.samples = finished, s.begun
		return
	}
	s.unfinished = append(s.unfinished, j)
	s.startTurn(ctx, j, threads)
}

// startTurn starts a full turn if it is given all the threads, and otherwise a first turn.
func (s *scheduler) startTurn(ctx context.Context, j *job, threads int) {
	j.turnStart = time.Now()
	if threads == s.threads {
		j.phase = inFullTurn
		j.turn, j.endTurn = context.WithCancel(ctx) // the attempt keeps to the timeout itself
	} else {
		j.phase = inFirstTurn
		j.turn, j.endTurn = context.WithTimeout(ctx, s.firstTurn)
	}
	s.startAttempt(j, threads)
}

// helpStragglers divides the threads that are still idle among the first turns that are running. Each keeps
// its attempts, which race against a new one with more threads. If a single turn is left, and the idle threads
// are too few for a race, the sample goes on to its full turn: the longer that is put off, the more is wasted.
func (s *scheduler) helpStragglers() {
	if s.idle == 0 {
		return
	}
	running := slices.DeleteFunc(slices.Clone(s.unfinished), func(j *job) bool { return j.phase != inFirstTurn })
	share := s.idle / max(len(running), 1)
	for _, j := range running {
		switch {
		case share >= raceFactor*j.threads && j.turn.Err() == nil:
			s.startAttempt(j, share)
		case share >= j.threads && len(running) == 1:
			j.endTurn()
		}
	}
}

func (s *scheduler) startAttempt(j *job, threads int) {
	s.idle -= threads
	j.threads = threads
	attempt, turn := j.attempt, j.turn
	go func() {
		var o outcome
		o.err = catchPanic(func() (err error) {
			o.Result, err = attempt(turn, threads)
			return cmp.Or(err, turn.Err()) // a search for a radius ends quietly when it is cut short
		})
		s.returns <- returned{j, threads, o, time.Now()}
	}()
}

// collect takes back the threads of an attempt, and ends its turn.
func (s *scheduler) collect(r returned) {
	s.idle += r.threads
	j := r.job
	if j.phase != inFirstTurn && j.phase != inFullTurn {
		return // the attempt lost a race
	}
	j.endTurn()
	took := r.at.Sub(j.turnStart)
	j.elapsed += took
	if j.phase == inFirstTurn {
		s.adaptFirstTurn(took, r.outcome.err == nil)
		if r.outcome.err != nil {
			j.phase = awaitingFullTurn
			return
		}
	}
	r.outcome.Elapsed = j.elapsed
	*j = job{phase: finished, outcome: r.outcome}
	s.unfinished = slices.DeleteFunc(s.unfinished, func(other *job) bool { return other == j })
}

// adaptFirstTurn lengthens later first turns by the time that this one saved the run, or shortens them by
// the time that it wasted. So they shrink where few samples are easy.
func (s *scheduler) adaptFirstTurn(took time.Duration, decided bool) {
	cost := took / time.Duration(s.threads) // since the other threads were busy with other samples
	if decided {
		// In a full turn it would have taken somewhere between cost and took.
		s.firstTurn += (took - cost) / 2
	} else {
		s.firstTurn -= cost
	}
	s.firstTurn = min(max(s.firstTurn, s.fraction(shortestFirstTurn)), s.fraction(longestFirstTurn))
}

package cli

import (
	"fmt"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/term"

	"deepmip/engine"
)

// statusLine remembers the engine's progress and, on a terminal, shows it on one line of stderr.
type statusLine struct {
	mu       sync.Mutex
	progress engine.Progress

	stop, stopped chan struct{} // nil without a terminal
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func showStatus() *statusLine {
	s := &statusLine{progress: engine.Progress{Stage: "loading", Gap: math.Inf(1)}}
	if isTerminal(os.Stderr) {
		s.stop, s.stopped = make(chan struct{}), make(chan struct{})
		go s.draw()
	}
	return s
}

func (s *statusLine) onTerminal() bool { return s.stop != nil }

func (s *statusLine) update(p engine.Progress) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progress = p
}

func (s *statusLine) latest() engine.Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.progress
}

// draw uses no escape codes, so that it works on every terminal.
func (s *statusLine) draw() {
	defer close(s.stopped)
	ticks := time.Tick(100 * time.Millisecond)
	drawn := 0
	for {
		select {
		case <-s.stop:
			fmt.Fprintf(os.Stderr, "\r%*s\r", drawn, "")
			return
		case <-ticks:
		}
		drawn = 79
		if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && width > 1 {
			drawn = width - 1
		}
		fmt.Fprintf(os.Stderr, "\r%-*.*s", drawn, drawn, progressText(s.latest(), time.Since(started)))
	}
}

// close erases the line.
func (s *statusLine) close() {
	if s.onTerminal() {
		close(s.stop)
		<-s.stopped
	}
}

func progressText(p engine.Progress, elapsed time.Duration) string {
	text := fmt.Sprintf("%.1f s  %s", elapsed.Seconds(), p.Stage)
	if p.Open > 0 {
		text += "  " + count(p.Open, "case") + " open"
	}
	if !math.IsInf(p.Gap, 0) {
		text += fmt.Sprintf("  gap %.4g", p.Gap)
	}
	if p.Nodes > 0 {
		text += "  " + count(p.Nodes, "node")
	}
	return text
}

// explain says in plain words what a result means. The ending matters only for a timeout.
func explain(r engine.Result, method engine.Method, ending stopped, elapsed time.Duration) string {
	when := fmt.Sprintf("after %.3f s (stage: %s)", elapsed.Seconds(), r.Stage)
	switch r.Verdict {
	case engine.Unsat:
		return "The property holds: no input meets the query.\nProved " + when + ", " + scope(r.Arithmetic) + "."
	case engine.Sat:
		return "The property is violated: the witness meets the query.\nFound " + when + "."
	}
	if r.Reason != "" {
		return fmt.Sprintf("No answer %s: %s.", when, r.Reason)
	}
	text := fmt.Sprintf("No answer: %v %s.", ending, when)
	if r.Verdict == engine.Unknown {
		text = fmt.Sprintf("No answer: %s found neither a proof nor a counterexample %s.", method, when)
	}
	if !math.IsInf(r.Gap, 0) {
		text += fmt.Sprintf("\nWith %s open, the best bound is %.4g short of a proof.", count(r.Open, "case"), r.Gap)
	}
	if r.Verdict == engine.Unknown && method != engine.Auto {
		text += "\nWithout --method, the search goes on until it has an answer."
	}
	return text
}

// scope says what a proof covers.
func scope(proved engine.Arithmetic) string {
	switch proved {
	case engine.Machine:
		return "in real arithmetic and however a runtime rounds"
	case engine.Statistical:
		return "in real arithmetic and with a statistical allowance for a runtime's rounding"
	}
	return "in real arithmetic only, which covers neither a runtime's rounding nor its rewrites"
}

// count puts a number before a noun that has a regular plural.
func count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

package engine

import (
	"cmp"
	"fmt"
	"math"
	"runtime"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// This file translates the public types into the internal ones, so that those are free to change.

func (p Problem) internal() prepare.Problem {
	q := prepare.Problem{Same: p.Same, Whole: p.Whole, Typed: p.Typed, Regions: make([]prepare.Region, len(p.Regions))}
	q.MayRestate = p.mayRestate && !p.rulesOnly
	q.Feeds, q.Sets, q.InputName = p.feeds(), p.sets(), p.InputName
	for _, n := range p.Networks {
		q.Models = append(q.Models, (*graph.Model)(n))
	}
	for _, d := range p.Derived {
		args := make([]prepare.Linear, len(d.Args))
		for i, l := range d.Args {
			args[i] = l.internal()
		}
		q.Derived = append(q.Derived, prepare.Derivation{Op: prepare.Op(d.Op), Args: args, Square: d.Square})
	}
	for i, r := range p.Regions {
		q.Regions[i] = r.internal()
	}
	return q
}

func (r Region) internal() prepare.Region {
	cases := make([][]prepare.Constraint, len(r.Cases))
	for i, constraints := range r.Cases {
		cases[i] = make([]prepare.Constraint, len(constraints))
		for k, c := range constraints {
			cases[i][k] = prepare.Constraint{Linear: c.internal(), Strict: c.Strict}
		}
	}
	return prepare.Region{Box: spec.Box{Lower: r.Lower, Upper: r.Upper}, Cases: cases}
}

func (l Linear) internal() prepare.Linear {
	terms := make([]prepare.Term, len(l.Terms))
	for i, t := range l.Terms {
		terms[i] = prepare.Term{Coef: t.Coef, Var: prepare.Var{Kind: t.Var.kind, Index: t.Var.index}}
	}
	return prepare.Linear{Terms: terms, Const: l.Const, Err: l.Err, Symmetric: l.Symmetric}
}

var methods = map[Method]run.Method{
	Auto: run.Auto, DeepPoly: run.DeepPoly, AlphaCROWN: run.AlphaCROWN, MiniMIP: run.MiniMIP, DeepMIP: run.DeepMIP,
	PRIMA: run.PRIMA,
}

var arithmetics = map[Arithmetic]run.Arithmetic{Either: run.Either, Real: run.Real, Machine: run.Machine}

const (
	defaultMemory = 2 << 30
	defaultGap    = 1e-4
)

// settings checks the options, and fills in the defaults.
func (o Options) settings() (run.Settings, error) {
	if o.Threads < 0 || o.Budget < 0 || o.Memory < 0 {
		return run.Settings{}, fmt.Errorf("threads %d, budget %d and memory %d must not be negative", o.Threads, o.Budget, o.Memory)
	}
	if !(o.Gap >= 0) || math.IsInf(o.Gap, 1) {
		return run.Settings{}, fmt.Errorf("the gap %v must be finite and not negative", o.Gap)
	}
	method, known := methods[cmp.Or(o.Method, Auto)]
	if !known {
		return run.Settings{}, fmt.Errorf("unknown method %q", o.Method)
	}
	arithmetic, known := arithmetics[cmp.Or(o.Arithmetic, Either)]
	if !known {
		return run.Settings{}, fmt.Errorf("unknown arithmetic %q", o.Arithmetic)
	}
	budget := 400
	if o.Method == MiniMIP { // it has one MIP for a bound, where DeepMIP has two for each layer
		budget = 2000
	}
	s := run.Settings{
		Method:     method,
		Arithmetic: arithmetic,
		NoAttack:   o.NoAttack,
		Seed:       o.Seed,
		Gap:        cmp.Or(o.Gap, defaultGap),
		Threads:    cmp.Or(o.Threads, runtime.GOMAXPROCS(0)),
		Budget:     cmp.Or(o.Budget, budget),
		Memory:     cmp.Or(o.Memory, defaultMemory),
		Room:       math.Inf(1),
		Horizon:    work.Never,
	}
	s.TightNeurons = o.TightNeurons
	if o.TimeLimit > 0 {
		s.Horizon = pace().Scaled(o.TimeLimit.Seconds() * float64(s.Threads))
	}
	if o.Progress != nil {
		s.Listener = func(p run.Progress) { o.Progress(Progress(p)) }
	}
	var err error
	switch cmp.Or(o.Solver, Builtin) {
	case Builtin:
	case HiGHS:
		s.HiGHS, err = highs.Open()
	default:
		err = fmt.Errorf("unknown solver %q", o.Solver)
	}
	return s, err
}

// pace is about what one core does in a second. It follows from the processor's vector instructions and
// from no measurement, so it is the same in every run.
func pace() work.Amount {
	return work.Second.Scaled([...]float64{cpu.Go: 0.06, cpu.NEON: 0.4, cpu.AVX2: 0.55, cpu.AVX512: 1}[cpu.Chosen()])
}

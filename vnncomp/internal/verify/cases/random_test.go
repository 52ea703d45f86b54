package cases

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/vnnlib"
)

func randomFormula(rng *rand.Rand, depth int, comparisons, numbers []string) string {
	pick := func(options ...string) string { return options[rng.IntN(len(options))] }
	several := func(op string, item func() string) string {
		for range 1 + rng.IntN(3) {
			op += " " + item()
		}
		return "(" + op + ")"
	}
	var term func(depth int) string
	term = func(depth int) string {
		switch n := rng.IntN(8); {
		case n < 2 && depth > 0 && rng.IntN(4) == 0:
			return "(abs " + term(depth-1) + ")"
		case n < 2 && depth > 0 && len(comparisons) > 2 && rng.IntN(3) == 0: // these mix strict and closed comparisons
			a, b := term(depth-1), term(depth-1)
			return pick("(min "+a+" "+b+")", "(max "+a+" "+b+")", "(/ "+a+" 4)", "(/ "+a+" "+pick("(- X_0 0.25)", "(+ Y_0 0.25)")+")",
				"(ite "+randomFormula(rng, 0, comparisons, numbers)+" "+a+" "+b+")")
		case n < 2 && depth > 0 && len(comparisons) > 2 && rng.IntN(4) == 0: // convex, or concave
			a, b := term(0), term(depth-1)
			return "(+ (* " + a + " " + a + ") (* " + a + " " + b + ") (* 0.25 " + b + " " + b + ") " + pick("0", "(* X_1 X_1)") + ")"
		case n < 2 && depth > 0:
			return several(pick("+", "-", "*"), func() string { return term(depth - 1) })
		case n < 5:
			return pick("X_0", "X_1", "Y_0", "Y_1")
		}
		return pick(numbers...)
	}
	switch n := rng.IntN(8); {
	case depth > 0 && n < 5:
		return several(pick("and", "or", "or"), func() string { return randomFormula(rng, depth-1, comparisons, numbers) })
	case depth > 0 && n == 5 && len(comparisons) > 2:
		return "(not " + randomFormula(rng, depth-1, comparisons, numbers) + ")"
	}
	return "(" + pick(comparisons...) + " " + term(2) + " " + term(2) + ")"
}

// exactPoint evaluates queries and problems in rational arithmetic.
type exactPoint map[engine.Var]*big.Rat

func rat(v float64) *big.Rat { return new(big.Rat).SetFloat64(v) }

func (p exactPoint) term(e vnnlib.Expr) *big.Rat {
	switch op := e.Op(); op {
	case vnnlib.Constant:
		r, _ := new(big.Rat).SetString(e.String())
		return r
	case vnnlib.Input, vnnlib.Output:
		return new(big.Rat).Set(p[variable{op, e.Index()}.engineVar()])
	}
	args := slices.Collect(e.Args())
	if e.Op() == vnnlib.Ite {
		return p.term(args[map[bool]int{true: 1, false: 2}[p.holds(args[0])]])
	}
	v := p.term(args[0])
	if len(args) == 1 && e.Op() == vnnlib.Sub {
		return v.Neg(v)
	}
	if e.Op() == vnnlib.Abs {
		return v.Abs(v)
	}
	for _, arg := range args[1:] {
		operations := map[vnnlib.Op]func(a, b *big.Rat) *big.Rat{vnnlib.Add: v.Add, vnnlib.Sub: v.Sub, vnnlib.Mul: v.Mul, vnnlib.Div: v.Quo}
		if w := p.term(arg); operations[e.Op()] != nil {
			operations[e.Op()](v, w)
		} else if (w.Cmp(v) < 0) == (e.Op() == vnnlib.Min) {
			v = w
		}
	}
	return v
}

func (p exactPoint) holds(e vnnlib.Expr) bool {
	args := slices.Collect(e.Args())
	switch e.Op() {
	case vnnlib.Not:
		return !p.holds(args[0])
	case vnnlib.Or:
		return slices.ContainsFunc(args, p.holds)
	case vnnlib.And:
		return !slices.ContainsFunc(args, func(arg vnnlib.Expr) bool { return !p.holds(arg) })
	}
	order := p.term(args[0]).Cmp(p.term(args[1]))
	if e.Op() == vnnlib.NotEqual {
		return order != 0
	}
	return strings.Contains(e.Op().String(), [...]string{"<", "=", ">"}[order+1])
}

func (p exactPoint) linear(row engine.Linear) *big.Rat {
	v := rat(row.Const)
	for _, t := range row.Terms {
		v.Add(v, new(big.Rat).Mul(rat(t.Coef), p[t.Var]))
	}
	return v
}

func (p exactPoint) meets(problem engine.Problem) bool {
	for i, d := range problem.Derived {
		v := p.linear(d.Args[0])
		switch d.Op {
		case engine.Step:
			v.SetInt64(int64(max(v.Sign(), 0)))
		case engine.Reciprocal:
			v.Inv(v)
		}
		for _, arg := range d.Args[1:] {
			if w := p.linear(arg); d.Op == engine.Product {
				v.Mul(v, w)
			} else if (w.Cmp(v) < 0) == (d.Op == engine.Min) {
				v = w
			}
		}
		p[engine.Derived(i)] = v
	}
	for _, pair := range problem.Same {
		if p[engine.Input(pair[0])].Cmp(p[engine.Input(pair[1])]) != 0 {
			return false
		}
	}
	fails := func(c engine.Constraint) bool {
		sign := p.linear(c.Linear).Sign()
		return sign > 0 || sign == 0 && c.Strict
	}
	return p.inSets(problem) && slices.ContainsFunc(problem.Regions, func(r engine.Region) bool {
		for i := range r.Lower {
			if x := p[engine.Input(i)]; x.Cmp(rat(r.Lower[i])) < 0 || x.Cmp(rat(r.Upper[i])) > 0 {
				return false
			}
		}
		return slices.ContainsFunc(r.Cases, func(c engine.Case) bool { return !slices.ContainsFunc(c, fails) })
	})
}

// The points lie on the grid of the constants, so that many comparisons are ties.
func TestCasesAgreeWithDirectEvaluation(t *testing.T) {
	all := []string{"<=", "<", ">=", ">", "=", "!="}
	binary, decimal := []string{"-1", "-0.5", "0", "0.5", "1", "2"}, []string{"-0.3", "-0.1", "0", "0.1", "0.2", "0.3", "1"}
	for name, c := range map[string]struct {
		comparisons, numbers []string
		conjuncts            int
		relaxes              bool // the cases may admit points that the query does not
	}{
		"exact":             {all, binary, 2, false},
		"decimal":           {all, decimal, 2, true},
		"unexpanded":        {all, binary, 12, true},
		"unexpanded strict": {[]string{"<", ">"}, binary, 12, false},
		"unexpanded closed": {[]string{"<=", ">="}, binary, 12, false},
	} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			satisfied, unexpanded := 0, 0
			for range 400 / c.conjuncts {
				formulas := "(>= X_0 -1) (<= X_0 1) (>= X_1 -1) (<= X_1 1)"
				for range c.conjuncts {
					next := func() string { return randomFormula(rng, 2, c.comparisons, c.numbers) }
					if c.conjuncts > 2 {
						formulas += "(or " + next() + next() + next() + ")"
					} else {
						formulas += next()
					}
				}
				q := conjunction(t, formulas)
				problem, formula := build(t, q), slices.Collect(q.Assertions())[0]
				if slices.ContainsFunc(problem.Derived, func(d engine.Derivation) bool { return d.Op != engine.Product }) {
					unexpanded++
				}
				for range 20 {
					p := exactPoint{}
					for _, v := range []engine.Var{engine.Input(0), engine.Input(1), engine.Output(0), engine.Output(1)} {
						p[v], _ = new(big.Rat).SetString(c.numbers[rng.IntN(len(c.numbers))])
					}
					want, got := p.holds(formula), p.meets(problem)
					if want && !got || got && !want && !c.relaxes {
						t.Fatalf("at %v the query is %v and the cases %v:\n%v", p, want, got, q)
					}
					if want {
						satisfied++
					}
				}
			}
			if satisfied < 20 || c.conjuncts > 2 && unexpanded < 10 {
				t.Errorf("only %d points satisfy their query, and %d queries stay unexpanded", satisfied, unexpanded)
			}
		})
	}
}

func FuzzBuild(f *testing.F) {
	rng := rand.New(rand.NewPCG(3, 4))
	for range 20 {
		f.Add(randomFormula(rng, 3, []string{"<=", ">", "=", "!="}, []string{"0", "0.5", "-0.1", "1e-320", "1e300"}))
	}
	f.Fuzz(func(t *testing.T, formula string) {
		q, err := vnnlib.Parse(t.Context(), "q", declarations+"(assert (and "+unitBox+formula+"))")
		if err != nil {
			return
		}
		problem, _ := Build(t.Context(), q)
		for _, r := range problem.Regions {
			if len(r.Cases) == 0 || !(r.Lower[0] <= r.Upper[0] && r.Lower[1] <= r.Upper[1]) {
				t.Errorf("an empty region %v for %s", r, formula)
			}
		}
	})
}

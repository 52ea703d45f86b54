package cases

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
)

// inSets is exact, and takes each feed as the equality that it is.
func (p exactPoint) inSets(problem engine.Problem) bool {
	for _, b := range problem.Balls {
		sum, budget := new(big.Rat), rat(b.Radius)
		for k, i := range b.Inputs {
			y := new(big.Rat).Sub(p[engine.Input(i)], rat(b.Centre[k]))
			if y.Quo(y, rat(b.Scale[k])).Abs(y); b.Norm == 2 {
				y.Mul(y, y)
			}
			sum.Add(sum, y)
		}
		if b.Norm == 2 {
			budget.Mul(budget, budget)
		}
		if sum.Cmp(budget) > 0 {
			return false
		}
	}
	for _, c := range problem.Choices {
		taken := func(option engine.Option) bool {
			for k, i := range c.Inputs {
				if x := p[engine.Input(i)]; x.Cmp(rat(option.Lower[k])) < 0 || x.Cmp(rat(option.Upper[k])) > 0 {
					return false
				}
			}
			return true
		}
		if !slices.ContainsFunc(c.Options, taken) {
			return false
		}
	}
	return !slices.ContainsFunc(problem.Feeds, func(f engine.Feed) bool { return p[engine.Input(f.Input)].Cmp(p[engine.Output(f.Output)]) != 0 })
}

func over(inputs int, assertions ...string) string {
	text := "(declare-const Y_0 Real)"
	for i := range inputs {
		text += fmt.Sprintf("(declare-const X_%d Real)", i)
	}
	return text + "(assert (and " + strings.Join(assertions, "\n") + "))"
}

// randomBall writes a ball in three inputs in one of the ways that people do.
func randomBall(rng *rand.Rand) string {
	pick := func(options ...string) string { return options[rng.IntN(len(options))] }
	var changes, weights []string
	for i := range 3 {
		changes = append(changes, fmt.Sprintf("(- X_%d %s)", i, pick("0", "0.1", "-0.2", "0.5")))
		weights = append(weights, pick("1", "1", "2", "0.3"))
	}
	sum := func(term func(i int) string) string { return "(+ " + term(0) + term(1) + term(2) + ")" }
	radius := pick("0.3", "0.5", "0.14", "1")
	switch rng.IntN(4) {
	case 0:
		return "(<= " + sum(func(i int) string { return fmt.Sprintf("(* %s (abs %s))", weights[i], changes[i]) }) + radius + ")"
	case 1:
		return "(>= " + radius + sum(func(i int) string { return fmt.Sprintf("(* %s %s %[2]s)", weights[i], changes[i]) }) + ")"
	case 2:
		return "(<= " + sum(func(i int) string { return fmt.Sprintf("(- (* X_%d X_%[1]d) (* %s X_%[1]d))", i, weights[i]) }) + radius + ")"
	}
	var faces string
	for signs := range 8 {
		faces += "(<= " + sum(func(i int) string { return fmt.Sprintf("(* %d %s %s)", signs>>i&1*2-1, weights[i], changes[i]) }) + radius + ")"
	}
	return faces
}

func TestBallsKeepEverySolutionAndLittleElse(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	inside := 0
	for range 100 {
		q := parse(t, over(3, randomBall(rng)))
		problem, formula := build(t, q), slices.Collect(q.Assertions())[0]
		if len(problem.Balls) != 1 || len(problem.Derived)+len(problem.Regions[0].Cases[0]) != 0 {
			t.Fatalf("got %+v for %v, want a ball alone", problem, formula)
		}
		for range 60 {
			p := exactPoint{}
			for i := range 3 {
				p[engine.Input(i)] = big.NewRat(int64(rng.IntN(13)-5), 10) // often on the very edge
			}
			if want, got := p.holds(formula), p.meets(problem); got != want {
				t.Fatalf("at %v the query is %v and the problem %v: %v", p, want, got, formula)
			} else if want {
				inside++
			}
		}
	}
	if inside < 500 {
		t.Errorf("only %d points are inside", inside)
	}
}

func TestABallThatSharesAnInputIsAConstraint(t *testing.T) {
	p := build(t, parse(t, over(3, "(<= (+ (abs X_0) (abs X_1)) 1)", "(<= (+ (* X_1 X_1) (* X_2 X_2)) 1)")))
	if r := p.Regions[0]; len(p.Balls) != 1 || len(r.Cases[0]) != 1 || r.Upper[2] != 1 {
		t.Errorf("got %+v", p)
	}
}

func TestFeaturesBecomeChoices(t *testing.T) {
	var assertions []string
	for i := range 9 {
		assertions = append(assertions, fmt.Sprintf("(or (= X_%d 0) (= X_%[1]d 1))", i))
	}
	assertions = append(assertions, "(= (+ X_0 X_1 X_2) 1)", "(<= (+ X_3 X_4) 1)", "(>= (+ X_4 X_5) 1)",
		"(or (and (= X_9 0) (= X_10 1)) (and (= X_9 1) (<= 0 X_10) (<= X_10 0.5)))")
	q := parse(t, over(11, assertions...))
	problem, formula := build(t, q), slices.Collect(q.Assertions())[0]
	var sizes []int
	for _, c := range problem.Choices {
		sizes = append(sizes, len(c.Options))
	}
	if want := []int{2, 2, 2, 2, 2, 3, 3}; !slices.Equal(sizes, want) || len(problem.Regions) != 1 || len(problem.Regions[0].Cases[0]) != 1 {
		t.Fatalf("got options %v in %+v, want %v and one constraint", sizes, problem.Regions, want)
	}
	rng, met := rand.New(rand.NewPCG(7, 8)), 0
	for range 2000 {
		p := exactPoint{}
		for i := range 11 {
			p[engine.Input(i)] = big.NewRat(int64(min(rng.IntN(40)/20*2+rng.IntN(40)/39, 2)), 2)
		}
		if want, got := p.holds(formula), p.meets(problem); got != want {
			t.Fatalf("at %v the query is %v and the problem %v", p, want, got)
		} else if want {
			met++
		}
	}
	if met < 50 {
		t.Errorf("only %d points meet the query", met)
	}
}

func TestFeedsRunOneWay(t *testing.T) {
	p := build(t, parse(t, `(vnnlib-version <2.0>)
		(declare-network f (declare-input A real [1]) (declare-output B real [1]))
		(declare-network g (declare-input C real [2]) (declare-output D real [1]))
		(assert (== A[0] D[0])) (assert (== B[0] C[0])) (assert (== C[1] D[0]))`))
	if want := []engine.Feed{{Output: 1, Input: 0}}; !reflect.DeepEqual(p.Feeds, want) || len(p.Regions[0].Cases[0]) != 4 {
		t.Errorf("got %+v, want the feed %v and two equalities", p, want)
	}
}

package differential

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
)

// box is a range for each input. Its ends are values of the input's type.
type box struct {
	elements     []element
	lower, upper []float64
}

// add appends the range of one more input.
func (b *box) add(e element, centre, radius float64) {
	b.elements, b.lower, b.upper = append(b.elements, e), append(b.lower, e.round(centre-radius)), append(b.upper, e.round(centre+radius))
}

// drawBox draws a single point, a box a few roundings wide, or a wide one. Often only a few inputs vary.
func drawBox(m *model) (b box) {
	e, n := m.input.element, m.input.size()
	size, round := mostly(m, 1.0, 0.1, 3), m.chance(0.25)
	centre := func() float64 {
		if round {
			return math.Round(m.NormFloat64()*size*8) / 8
		}
		return m.NormFloat64() * size
	}
	radius := pick(m, 0, 0, 0, 2e-7, 1e-5, 1e-3, 1e-2, 0.1, 0.5, 2)
	if !e.floating() {
		least, most := e.limits()
		reach := min(most, pick(m, 10, 300, 1e5, 1e9, most))
		centre = func() float64 {
			return mostly(m, max(least, -reach)+m.Float64()*(reach-max(least, -reach)), least, reach)
		}
		radius = pick(m, 0.0, 0, 1, 3, 100)
	}
	varying := pick(m, 1, 2, 3, n)
	for _, rank := range m.Perm(n) {
		if rank < varying {
			b.add(e, centre(), radius)
		} else {
			b.add(e, centre(), 0)
		}
	}
	return b
}

func (b box) isPoint() bool { return slices.Equal(b.lower, b.upper) }

func (b box) contains(inputs []float64) bool {
	for i, x := range inputs {
		if !(b.lower[i] <= x && x <= b.upper[i]) || b.elements[i].round(x) != x {
			return false
		}
	}
	return len(inputs) == len(b.lower)
}

// redraw returns a copy of a point in which each input is, with a probability, drawn anew: at an
// end of its range, at 0, or anywhere.
func (b box) redraw(random *rand.Rand, inputs []float64, probability float64) []float64 {
	inputs = slices.Clone(inputs)
	for i, lo := range b.lower {
		if hi := b.upper[i]; random.Float64() < probability {
			anywhere := lo + random.Float64()*(hi-lo)
			x := [...]float64{lo, lo, hi, hi, 0, anywhere, anywhere, anywhere}[random.IntN(8)]
			inputs[i] = min(max(b.elements[i].round(x), lo), hi)
		}
	}
	return inputs
}

// relation is a comparison, as VNN-LIB writes it.
type relation string

const (
	atLeast relation = ">="
	atMost  relation = "<="
	above   relation = ">"
	below   relation = "<"
)

func (r relation) holds(a, b float64) bool {
	return r == atLeast && a >= b || r == atMost && a <= b || r == above && a > b || r == below && a < b
}

// comparison relates an output to a threshold, or to another output.
type comparison struct {
	output    int
	relation  relation
	threshold float64
	other     *int
}

func (c comparison) holds(outputs []float64) bool {
	if c.other != nil {
		return c.relation.holds(outputs[c.output], outputs[*c.other])
	}
	return c.relation.holds(outputs[c.output], c.threshold)
}

func (c comparison) String() string {
	if c.other != nil {
		return fmt.Sprintf("(%s Y_%d Y_%d)", c.relation, c.output, *c.other)
	}
	return fmt.Sprintf("(%s Y_%d %s)", c.relation, c.output, decimal(c.threshold))
}

// decimal writes every digit of a number, so that the query means exactly that number.
func decimal(v float64) string {
	exact := new(big.Rat).SetFloat64(v)
	digits, _ := exact.FloatPrec()
	return exact.FloatString(max(digits, 1))
}

// query is a disjunction of conjunctions.
type query struct {
	kind  string
	cases [][]comparison
}

func conjunction(kind string, comparisons ...comparison) query {
	return query{kind, [][]comparison{comparisons}}
}

// anyQuery serves where only the box matters.
var anyQuery = conjunction("any", comparison{relation: atLeast})

func (q query) holds(outputs []float64) bool {
	return slices.ContainsFunc(q.cases, func(all []comparison) bool {
		return !slices.ContainsFunc(all, func(c comparison) bool { return !c.holds(outputs) })
	})
}

// writable reports whether every threshold is finite.
func (q query) writable() bool {
	return !slices.ContainsFunc(slices.Concat(q.cases...), func(c comparison) bool { return !finite(c.threshold) })
}

func (q query) String() string {
	var text strings.Builder
	text.WriteString("(or")
	for _, all := range q.cases {
		text.WriteString(" (and")
		for _, c := range all {
			fmt.Fprint(&text, " ", c)
		}
		text.WriteString(")")
	}
	return text.String() + ")"
}

// vnnlib writes the query over a box.
func (q query) vnnlib(b box, outputs int) string {
	var text strings.Builder
	for i := range b.lower {
		fmt.Fprintf(&text, "(declare-const X_%d Real)\n", i)
	}
	for i := range outputs {
		fmt.Fprintf(&text, "(declare-const Y_%d Real)\n", i)
	}
	for i := range b.lower {
		fmt.Fprintf(&text, "(assert (>= X_%d %s))\n(assert (<= X_%d %s))\n", i, decimal(b.lower[i]), i, decimal(b.upper[i]))
	}
	fmt.Fprintf(&text, "(assert %v)\n", q)
	return text.String()
}

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }

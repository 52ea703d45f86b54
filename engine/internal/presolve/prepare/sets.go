package prepare

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// confine checks a problem's sets, and moves them to the first of equal inputs.
func (q *Query) confine(given spec.Sets) error {
	taken := map[int]bool{}
	moved := func(inputs []int) ([]int, error) {
		firsts := make([]int, len(inputs))
		for k, i := range inputs {
			if i < 0 || i >= q.Inputs {
				return nil, fmt.Errorf("there is no input %d", i)
			}
			firsts[k] = int(q.Values[Input][i])
			if _, fed := q.Fed[i]; fed || taken[firsts[k]] {
				return nil, fmt.Errorf("input %d is already in a ball or a choice, or is fed by an output", i)
			}
			taken[firsts[k]] = true
		}
		return firsts, nil
	}
	for n, b := range given.Balls {
		inputs, err := moved(b.Inputs)
		if b.Scale == nil {
			b.Scale = slices.Repeat([]float64{1}, len(inputs))
		}
		if err = errors.Join(err, checkBall(b)); err != nil {
			return fmt.Errorf("ball %d: %w", n, err)
		}
		b.Inputs = inputs
		q.GivenBalls = append(q.GivenBalls, b)
		q.Sets.Balls = append(q.Sets.Balls, q.widened(b))
	}
	for n, c := range given.Choices {
		inputs, err := moved(c.Inputs)
		if err = errors.Join(err, checkChoice(c)); err != nil {
			return fmt.Errorf("choice %d: %w", n, err)
		}
		c.Inputs = inputs
		q.Sets.Choices = append(q.Sets.Choices, c)
	}
	return nil
}

func checkBall(b spec.Ball) error {
	infinite := func(x float64) bool { return !finite(x) }
	switch {
	case b.Norm != 1 && b.Norm != 2:
		return fmt.Errorf("the norm %d is neither 1 nor 2", b.Norm)
	case len(b.Centre) != len(b.Inputs) || len(b.Scale) != len(b.Inputs):
		return fmt.Errorf("there are %d inputs, but %d numbers in the centre and %d scales", len(b.Inputs), len(b.Centre), len(b.Scale))
	case slices.ContainsFunc(b.Centre, infinite) || !finite(b.Radius) || b.Radius < 0:
		return errors.New("the centre and the radius must be finite, and the radius at least 0")
	case slices.ContainsFunc(b.Scale, func(s float64) bool { return !(s > 0 && finite(s)) }):
		return errors.New("a scale is not a positive number")
	}
	return nil
}

func checkChoice(c spec.Choice) error {
	for n, option := range c.Options {
		if len(option.Lower) != len(c.Inputs) || len(option.Upper) != len(c.Inputs) {
			return fmt.Errorf("option %d has %d and %d bounds for %d inputs", n, len(option.Lower), len(option.Upper), len(c.Inputs))
		}
		for k, lo := range option.Lower {
			if !finite(lo) || !finite(option.Upper[k]) || lo > option.Upper[k] {
				return fmt.Errorf("option %d has a range that is empty or not finite", n)
			}
		}
	}
	return nil
}

// widened holds the points that a typed problem's own arithmetic may take to be in a ball.
func (q *Query) widened(b spec.Ball) spec.Ball {
	if q.Typed {
		format := q.coarsest()
		roundings := float64(len(b.Inputs) + queryRoundings)
		shift := queryRoundings * format.Unit() * b.Length(func(k int) float64 { return b.Centre[k] })
		underflow := math.Pow(roundings*format.Spacing(0), 1/float64(b.Norm)) * max(1, 1/slices.Min(append([]float64{1}, b.Scale...)))
		b.Radius = (b.Radius + shift + underflow) * math.Exp(2*roundings*format.Unit())
	}
	return b
}

// bounded is a box narrowed to the boxes around the sets, and whether it still has a point.
func (q *Query) bounded(box spec.Box) (narrowed spec.Box, inhabited bool) {
	if q.Sets.Empty() {
		return box, true
	}
	narrowed = spec.Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
	inhabited = true
	narrow := func(i int, lo, hi float64) {
		narrowed.Lower[i], narrowed.Upper[i] = max(box.Lower[i], lo), min(box.Upper[i], hi)
		inhabited = inhabited && narrowed.Lower[i] <= narrowed.Upper[i]
	}
	for _, b := range q.Sets.Balls {
		for k, i := range b.Inputs {
			reach := math.Nextafter(b.Radius*b.Scale[k], math.Inf(1))
			narrow(i, math.Nextafter(b.Centre[k]-reach, math.Inf(-1)), math.Nextafter(b.Centre[k]+reach, math.Inf(1)))
		}
	}
	for _, c := range q.Sets.Choices {
		open := slices.DeleteFunc(slices.Clone(c.Options), func(option spec.Box) bool { return !c.Meets(option, box) })
		for k, i := range c.Inputs {
			lo, hi := math.Inf(1), math.Inf(-1)
			for _, option := range open {
				lo, hi = min(lo, option.Lower[k]), max(hi, option.Upper[k])
			}
			narrow(i, lo, hi)
		}
	}
	return narrowed, inhabited
}

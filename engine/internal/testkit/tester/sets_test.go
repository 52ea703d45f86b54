package tester

import (
	"math"
	"slices"

	"deepmip/engine"
)

// confine sometimes puts the first of n inputs into a ball or a choice that barely holds the planted
// points. An enumerated instance that nothing meets stays so, and then its proof may use the set.
func (in *instance) confine(n int) {
	if !in.oneIn(4) || in.met && len(in.points) == 0 || in.nearly {
		return
	}
	lower, upper, ok := in.tied(in.Regions[0])
	if !ok {
		return
	}
	if in.family != planted {
		in.points, in.pieces = [][]float64{in.point(lower, upper)}, nil // the pieces reach outside the set
	}
	inputs := make([]int, 1+in.below(n))
	for i := range inputs {
		inputs[i] = i
	}
	if in.oneIn(3) {
		in.Choices = []engine.Choice{in.choice(inputs, append(slices.Clone(in.points), in.point(lower, upper), in.point(lower, upper)))}
		return
	}
	b := engine.Ball{Norm: 1 + in.below(2), Inputs: inputs, Centre: in.point(lower, upper)[:len(inputs)]}
	for range inputs {
		b.Scale = append(b.Scale, oneOf(in.tape, 1, 1, 0.3, 4))
	}
	for _, x := range in.points {
		b.Radius = max(b.Radius, distance(b, x)*(1+1e-12))
	}
	in.Balls = []engine.Ball{b}
}

// choice has an option at each of some points, or from it upward.
func (in *instance) choice(inputs []int, points [][]float64) engine.Choice {
	c := engine.Choice{Inputs: inputs}
	for _, x := range points {
		option := engine.Option{Lower: x[:len(inputs)], Upper: slices.Clone(x[:len(inputs)])}
		if in.oneIn(3) {
			option.Upper[0] += math.Abs(in.number()) / 8
		}
		c.Options = append(c.Options, option)
	}
	return c
}

func distance(b engine.Ball, x []float64) (length float64) {
	for k, i := range b.Inputs {
		if y := math.Abs(x[i]-b.Centre[k]) / b.Scale[k]; b.Norm == 1 {
			length += y
		} else {
			length = math.Hypot(length, y)
		}
	}
	return length
}

// inSets reports whether a witness lies in the sets, to within the spacing of its type.
func (in *instance) inSets(x []float64) bool {
	spacing := func(i int) float64 { return in.element.Format().Spacing(math.Abs(x[i])) }
	for _, b := range in.Balls {
		room := b.Radius * 1e-12
		for k, i := range b.Inputs {
			room += spacing(i) / b.Scale[k]
		}
		if distance(b, x) > b.Radius+room {
			return false
		}
	}
	for _, c := range in.Choices {
		holds := func(option engine.Option) bool {
			return !slices.ContainsFunc(c.Inputs, func(i int) bool {
				return x[i] < option.Lower[i]-spacing(i) || x[i] > option.Upper[i]+spacing(i)
			})
		}
		if !slices.ContainsFunc(c.Options, holds) {
			return false
		}
	}
	return true
}

// standsForOption reports whether x is next to the part of an option in [lo, hi], which holds no number of the type.
func (in *instance) standsForOption(input int, x, lo, hi float64) bool {
	spacing := in.element.Format().Spacing(math.Abs(x))
	return len(in.Choices) > 0 && input < len(in.Choices[0].Inputs) && slices.ContainsFunc(in.Choices[0].Options, func(option engine.Option) bool {
		from, to := max(lo, option.Lower[input]), min(hi, option.Upper[input])
		return !holdsNumber(in.element, from, to) && from-spacing <= x && x <= to+spacing
	})
}

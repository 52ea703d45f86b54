package engine

import (
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// Ball says that the norm of the numbers (x - Centre)/Scale, for some inputs x, is at most Radius.
// It also bounds those inputs.
type Ball struct {
	Norm   int // 1 or 2
	Inputs []int
	// Centre and Scale have a number for each of Inputs. Each scale is positive; nil means 1.
	Centre, Scale []float64
	Radius        float64
}

// Choice says that some inputs take one of a few options, as a one-hot or an integer feature does.
// It also bounds those inputs.
type Choice struct {
	Inputs  []int
	Options []Option
}

// Option is a finite range, often a single number, for each input of a Choice.
type Option struct{ Lower, Upper []float64 }

// Feed says that the problem's input Input is its output Output. That output must not depend on it
// through any network, and the input must be in no Ball or Choice, nor in Same.
//
// In a counterexample the input has the very number that Problem.Runtime computes for the output. With
// no runtime it has the nearest number to the real output, which a runtime may miss in its last digits.
type Feed struct{ Output, Input int }

func (p Problem) sets() (sets spec.Sets) {
	for _, b := range p.Balls {
		sets.Balls = append(sets.Balls, spec.Ball(b))
	}
	for _, c := range p.Choices {
		options := make([]spec.Box, len(c.Options))
		for i, option := range c.Options {
			options[i] = spec.Box(option)
		}
		sets.Choices = append(sets.Choices, spec.Choice{Inputs: c.Inputs, Options: options})
	}
	return sets
}

func (p Problem) feeds() (feeds []prepare.Feed) {
	for _, f := range p.Feeds {
		feeds = append(feeds, prepare.Feed(f))
	}
	return feeds
}

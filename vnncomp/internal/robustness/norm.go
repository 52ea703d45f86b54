package robustness

import (
	"fmt"
	"math/big"
	"strings"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/robustness/images"
)

// Norm is how the size of a change is measured: 1, 2, or 0 for the largest change of any one value.
type Norm int

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Norm) UnmarshalText(text []byte) error {
	norm, known := map[string]Norm{"1": 1, "2": 2, "inf": 0}[strings.TrimPrefix(strings.ToLower(string(text)), "l")]
	if !known {
		return fmt.Errorf("expected 1, 2 or inf, but got %q", text)
	}
	*n = norm
	return nil
}

// String returns "1", "2" or "inf".
func (n Norm) String() string { return [...]string{"inf", "1", "2"}[n] }

// problem asks for an input within radius of the sample that misses its label.
func (e *Experiment) problem(s *sample, radius *big.Rat) engine.Problem {
	return e.problemIn(e.encoding.Box(s.values, radius), s, radius)
}

// problemIn is problem, given the box of that radius.
func (e *Experiment) problemIn(box images.Box, s *sample, radius *big.Rat) engine.Problem {
	if e.model.input.Type == "float64" { // the engine's corners are then the rounded ends themselves, and must count
		box.Widen(box.Lower)
		box.Widen(box.Upper)
	}
	p := engine.Problem{Networks: []*network.Network{e.model.net}, Runtime: e.model.run, Regions: []engine.Region{e.region(s, box)}}
	inBall := func([]float64) bool { return true }
	if e.opts.Norm != 0 && radius.Sign() > 0 {
		var ball engine.Ball
		if ball, inBall = e.encoding.Ball(s.values, radius, int(e.opts.Norm)); len(ball.Inputs) > 0 {
			p.Balls = []engine.Ball{ball}
		}
	}
	p.Accept = func(inputs, _ []float64) bool { return box.Contains(inputs[:len(s.inputs)]) && inBall(inputs) }
	return p
}

// appendBall writes a ball as an assertion.
func appendBall(text []byte, ball engine.Ball) []byte {
	text = append(text, "(assert (<= (+\n"...)
	for k, i := range ball.Inputs {
		change := fmt.Sprintf("(- X_%d %s)", i, plainDecimal(ball.Centre[k]))
		if ball.Scale[k] != 1 {
			change = fmt.Sprintf("(* %s %s)", plainDecimal(1/ball.Scale[k]), change)
		}
		if ball.Norm == 1 {
			text = fmt.Appendf(text, "  (abs %s)\n", change)
		} else {
			text = fmt.Appendf(text, "  (* %s %[1]s)\n", change)
		}
	}
	limit := ball.Radius
	if ball.Norm == 2 {
		limit *= limit
	}
	return fmt.Appendf(text, ") %s))\n", plainDecimal(limit))
}

package robustness

import (
	"bytes"
	"context"
	"fmt"
	"math/big"
	"strconv"

	"deepmip/vnnlib"
)

// queryOpening begins every query. A later run knows the files of a suite by it.
const queryOpening = "; Can a change of at most "

// query keeps to the part of VNN-LIB 1.0 that every verifier reads, unless it needs a ball.
func (e *Experiment) query(s *sample) []byte { return e.queryAt(s, e.radius) }

func (e *Experiment) queryAt(s *sample, radius *big.Rat) []byte {
	size := e.EpsilonText()
	if radius.Cmp(e.radius) != 0 {
		nearest, _ := radius.Float64()
		if size = plainDecimal(nearest); e.weights != nil {
			size += " times " + e.EpsilonText()
		}
	}
	problem := e.problem(s, radius)
	region, measure := problem.Regions[0], "each value"
	if e.opts.Norm != 0 {
		measure = fmt.Sprintf("the L%v norm", e.opts.Norm)
	}
	text := fmt.Appendf(nil, "%s%s in %s take away the label %v?\n", queryOpening, size, measure, s.want)
	for i := range region.Lower {
		text = fmt.Appendf(text, "(declare-const X_%d Real)\n", i)
	}
	outputs := 0
	for _, tensor := range e.model.net.Outputs() {
		outputs += tensor.Len()
	}
	for i := range outputs {
		text = fmt.Appendf(text, "(declare-const Y_%d Real)\n", i)
	}
	for i := range region.Lower {
		text = fmt.Appendf(text, "(assert (>= X_%d %s))\n(assert (<= X_%[1]d %[3]s))\n", i, plainDecimal(region.Lower[i]), plainDecimal(region.Upper[i]))
	}
	for _, ball := range problem.Balls {
		text = appendBall(text, ball)
	}
	text = append(text, "(assert (or\n"...)
	for _, f := range s.failures {
		text = fmt.Appendf(text, "  (and %s)\n", f.formula(e.model.first))
	}
	return append(text, "))\n"...)
}

// witness writes a counterexample as an answer to the sample's query.
func (e *Experiment) witness(r Result) ([]byte, error) {
	query, err := vnnlib.Parse(context.Background(), "image.vnnlib", string(e.query(r.sample)))
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err = query.WriteWitness(&text, r.Inputs, r.Outputs)
	return text.Bytes(), err
}

func plainDecimal(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

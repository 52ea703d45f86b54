package exact

import (
	"math/big"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
)

// A certificate repeats each bound of the search as a sum of premises, which the checker adds up exactly too. Each system
// has the steps that lead to it from its parent. Unless a certificate is being recorded it has none, and these do nothing.

// line is the premise that a ReLU lies below (1) or above (-1) a line of some slope.
func (v *variable) line(sign float64, slope *big.Float) record.Premise {
	p := record.Premise{Kind: check.OfSlope, Value: v.result, Sign: sign}
	p.Slope, _ = slope.Float64()
	return p
}

// recordSum writes a sum of premises, in which each unstable ReLU counts as a variable.
func (s *system) recordSum(sum []record.Multiple) {
	if s.proof == nil {
		return
	}
	var keep []int
	for _, v := range s.variables {
		if v.argument != nil {
			keep = append(keep, int(v.result))
		}
	}
	s.proof.Farkas(sum, keep)
}

// recordBound writes the bound on sign times a value that some lines give.
func (s *system) recordBound(v graph.Value, sign float64, lines []record.Multiple) {
	if s.proof != nil {
		s.proof.Narrow(v, sign, func() { s.recordSum(lines) })
	}
}

// recordSplit writes the proofs of the two phases of a ReLU: first where its argument is not positive.
func (s *system) recordSplit(relu int, parts [2]*system) {
	if s.proof != nil {
		steps := func(part *system) func() { return func() { s.proof.Steps(part.proof.Bytes) } }
		s.proof.Divide(record.Division{Value: s.variables[relu].of}, steps(parts[0]), steps(parts[1]))
	}
}

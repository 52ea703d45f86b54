package bound

import (
	"context"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/spec"
)

// BoxBounder bounds cases over parts of the input space. Its Width may be 1.
type BoxBounder interface {
	Bounder[BoxWorker]
	// Domain says which boxes it can be given.
	Domain() Domain
	// NewProof starts the proof of a region's cases. It returns nil unless a certificate is being recorded.
	NewProof(cases []*spec.Case) *RegionProof
}

// BoxWorker bounds the boxes of a search on inputs.
type BoxWorker interface {
	// BoundBoxes bounds up to Width boxes, and appends a result for each. It updates each box: it drops the cases
	// that are refuted there, and shrinks the box to where the others may still be met. If the context ends
	// during the call, the boxes and results must be thrown away.
	BoundBoxes(ctx context.Context, results []BoxResult, boxes []*Box, o BoxOptions) []BoxResult
}

// BoxOptions say how much effort a batch of boxes gets.
type BoxOptions struct {
	Refinement Refinement
	// Allowance, unless nil, is the allowance for a runtime's rounding that each output of the network includes.
	Allowance []float64
	// AttackSteps is how many steps the bounder's Attacker, if it has one, takes from the maximisers.
	AttackSteps int
	// Turn is the number of the batch. Where a box has too many cases to attack them all, they take turns.
	Turn int
}

// Refinement is how many neurons of each layer get bounds of their own by back-substitution, in each box. The
// others have only those of the forward pass.
type Refinement struct{ ReLUs, Others int }

// Region is a box that a search started from.
type Region struct {
	spec.Box         // with a range for each input of the graph
	Varying  []int32 // the input rows that may be split
}

// Box is a subproblem of a search on inputs: to refute some cases in a part of a region.
type Box struct {
	Region *Region
	// Lo and Hi have the range of each of the region's varying rows. Their ends are numbers of the Domain.
	Lo, Hi []float64
	// Share is the part of its region that the box would be, had it only been halved and never shrunk.
	Share float64
	Cases []*spec.Case
	// Surplus is nil unless the box needs less allowance for a runtime's rounding than the outputs include.
	Surplus *Surplus

	// The rest is what a bounder has found out.

	// Upper is the largest bound of any of the cases.
	Upper float64
	// Scores says how much the bound loses through each varying row, for each unit of its width. It may be nil.
	Scores []float64
	// Ranges is nil unless the bounder wants the halves of the box to start from what it found.
	Ranges *Ranges
	// Proof is nil unless a certificate is being recorded.
	Proof *BoxProof
}

// Surplus is the part of each output's allowance that some box does not need. That holds of its halves too.
type Surplus struct {
	Outputs []float64
	Share   float64 // of the box for which it was found
}

// Ranges holds the range of every neuron in some box.
type Ranges struct{ Lo, Hi []float64 }

// BoxResult says what keeps a box open.
type BoxResult struct {
	// Blocked says that rounding does, so that splitting would gain little.
	Blocked bool
	// Allowance is the most that the allowance for a runtime's rounding adds to the bound of an open case, and
	// Rounding is what the bounder's own rounding adds to that bound.
	Allowance, Rounding float64
}

// Domain is the input space of a BoxBounder.
type Domain struct {
	// Inputs has the input of the graph that each input row holds.
	Inputs []int
	// Whole marks the input rows that matter only through their floor. A bounder never shrinks their ranges.
	Whole []bool
	// Sets, unless nil, are the balls and choices that confine the inputs.
	Sets *support.Layout
	// Single says that the numbers of the domain are those of float32, and not of float64.
	Single bool
}

// Round returns the number of the domain that is nearest to x.
func (d *Domain) Round(x float64) float64 {
	if d.Single {
		return float64(float32(x))
	}
	return x
}

// Up returns the least number of the domain that is at least x.
func (d *Domain) Up(x float64) float64 {
	if d.Single {
		return float64(plan.Up[float32](x))
	}
	return x
}

// Down returns the greatest number of the domain that is at most x.
func (d *Domain) Down(x float64) float64 { return -d.Up(-x) }

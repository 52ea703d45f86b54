package tester

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
)

// A checker that believed everything would pass the other tests of certificates. So each one is also tried against a
// neighbour of its problem, in which one case is loosened just so far that an oracle knows it to be met.

// How far the forgery for a neighbour gets.
const (
	noNeighbour    = "have no known neighbour"
	failsToMatch   = "are rejected for their statement"
	failsInAProof  = "are rejected for their proof"
	neighbourTally = "forgeries " // what those begin with among the outcomes of certify
)

// tryNeighbour requires that a certificate does not prove the neighbour, as it is or with its statement made to fit.
func (in *instance) tryNeighbour(certificate []byte) (outcome string, err error) {
	region, place, loose := in.neighbour()
	if loose == nil {
		return noNeighbour, nil
	}
	p := in.Problem
	p.Regions = slices.Clone(p.Regions)
	p.Regions[region].Cases = slices.Clone(p.Regions[region].Cases)
	p.Regions[region].Cases[place] = loose
	forged, err := refitted(certificate, in.inputs, in.Regions[region].Cases[place], loose)
	if err != nil {
		return "", err
	}
	for i, file := range [][]byte{certificate, forged} {
		_, err := engine.Check(context.Background(), p, bytes.NewReader(file))
		rejection, rejected := errors.AsType[*engine.Rejection](err)
		switch {
		case err == nil:
			return "", fmt.Errorf("false valid: the %s proves case %d of region %d as %+v", [...]string{"certificate", "forgery"}[i], place, region, loose)
		case !rejected:
			return "", err
		}
		if outcome = failsToMatch; strings.HasPrefix(rejection.Reason, "at byte") {
			outcome = failsInAProof
		}
	}
	return outcome, nil
}

// refitted returns a certificate in which each atom that stems from a constraint has the offset of the loosened one.
func refitted(certificate []byte, inputs int, tight, loose engine.Case) ([]byte, error) {
	file, err := record.Read(bytes.NewReader(certificate))
	if err != nil {
		return nil, err
	}
	stated, blocks, err := check.ReadStatement(file.Body, file.Weights, inputs)
	if err != nil {
		return nil, err
	}
	for _, part := range stated.Parts {
		for _, atoms := range part.Atoms {
			for i, a := range atoms {
				for k, c := range tight {
					if math.Abs(a.Offset+c.Const) <= (1e-6+4*c.Err)*math.Abs(c.Const) {
						atoms[i].Offset = max(atoms[i].Offset, -loose[k].Const+4*c.Err*math.Abs(loose[k].Const))
					}
				}
			}
		}
	}
	file.Body, file.Weights = record.WriteStatement(stated, inputs)
	file.Body = append(file.Body, blocks...)
	return file.Pack(), nil
}

// neighbour returns the place of a case, and a looser one that is met. That is nil if the oracles know of none.
func (in *instance) neighbour() (region, place int, nearest engine.Case) {
	distance := math.Inf(1)
	for i, r := range in.Regions {
		samples := in.samplesIn(r)
		for k, c := range r.Cases {
			candidates := []engine.Case{in.loosenedToPieces(c)}
			for _, s := range samples {
				candidates = append(candidates, in.loosenedTo(s, c))
			}
			for _, loose := range candidates {
				moved := 0.0
				for j := range loose {
					moved += c[j].Const - loose[j].Const
				}
				if loose != nil && moved < distance {
					region, place, nearest, distance = i, k, loose, moved
				}
			}
		}
	}
	return region, place, nearest
}

// samplesIn evaluates the circuit at the planted points of a region, and at a corner if it has no sets.
func (in *instance) samplesIn(r engine.Region) (samples []*sample) {
	lower, upper, ok := in.tied(r)
	points := in.points
	if ok && len(in.Balls)+len(in.Choices) == 0 && !in.open() {
		points = append(slices.Clip(points), lower)
	}
	for _, x := range points {
		inside := ok
		for i := 0; inside && i < len(x); i++ {
			inside = lower[i] <= x[i] && x[i] <= upper[i]
		}
		s := in.at(x, 0)
		strays := func(f engine.Feed) bool {
			y := s.spans[in.outputs[f.Output]]
			return outward(y.lo, -1) < lower[f.Input] || outward(y.hi, 1) > upper[f.Input]
		}
		if inside && s != nil && !slices.ContainsFunc(in.Feeds, strays) {
			samples = append(samples, s)
		}
	}
	return samples
}

// loosenedTo returns a case with the constants that let a sample meet it, or nil.
func (in *instance) loosenedTo(s *sample, c engine.Case) engine.Case {
	c = slices.Clone(c)
	for i, k := range c {
		k.Const = 0
		c[i] = reaching(c[i], outward(s.sum(in.linear(k.Linear)).hi, 1))
	}
	if surely, _ := in.meets(s, c); !surely {
		return nil
	}
	return c
}

// loosenedToPieces moves the last constraint of a case to the least value that it takes under the others, or returns nil.
func (in *instance) loosenedToPieces(c engine.Case) engine.Case {
	if len(c) == 0 || len(in.Regions) > 1 || len(in.Feeds) > 0 {
		return nil
	}
	last := len(c) - 1
	terms := c[last].Linear
	terms.Const = 0
	c = append(slices.Clone(c[:last]), reaching(c[last], least(in.within(in.pieces, c[:last], 0), in.linear(terms))))
	if len(in.within(in.pieces, c, 0)) == 0 {
		return nil
	}
	return c
}

// reaching loosens a constraint until it holds where its terms add up to some value, unless that is huge.
func reaching(c engine.Constraint, value float64) engine.Constraint {
	if math.Abs(value) < 1e300 {
		c.Const = min(c.Const, -math.Nextafter(value+2*c.Err*math.Abs(value), math.Inf(1)))
	}
	return c
}

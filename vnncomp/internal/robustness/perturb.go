package robustness

import (
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"deepmip/engine"
	"deepmip/engine/perturb"
	"deepmip/vnncomp/internal/robustness/images"
	"deepmip/vnnlib"
)

// Perturbation is a change with a name and a limit, as in brightness=0.1 or patch=2.
type Perturbation struct {
	Kind  string
	limit *big.Rat
	text  string // of the limit
}

const patch = "patch"

// perturbationTexts say for each kind what may change, given the limit.
var perturbationTexts = map[string]string{
	"brightness": "the brightness changes by at most %s",
	"contrast":   "the contrast is multiplied by 1 ± %s at most",
	"rotation":   "the picture turns by at most %s°",
	"shift":      "the picture shifts by at most %s px along each axis",
	patch:        "only a patch of %s×%[1]s pixels changes, at any position",
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Perturbation) UnmarshalText(text []byte) error {
	kind, limit, _ := strings.Cut(string(text), "=")
	if perturbationTexts[kind] == "" || limit == "" {
		return fmt.Errorf("expected KIND=LIMIT with one of %s, but got %q", strings.Join(slices.Sorted(maps.Keys(perturbationTexts)), ", "), text)
	}
	numerator, denominator, err := parseFraction(limit)
	if err != nil {
		return fmt.Errorf("%s: %w", kind, err)
	}
	const largest = 1e6
	if value := numerator / denominator; !(value > 0 && value <= largest) {
		return fmt.Errorf("the limit of %s must be above 0 and at most %g, not %s", kind, largest, limit)
	}
	*p = Perturbation{kind, new(big.Rat).Quo(images.Decimal(numerator), images.Decimal(denominator)), strings.Join(strings.Fields(limit), "")}
	if kind == patch && !p.limit.IsInt() {
		return fmt.Errorf("the side of a patch is a whole number of pixels, not %s", limit)
	}
	return nil
}

// Perturbations apply together.
type Perturbations []Perturbation

// limit is that of one kind, times a factor and rounded up. It is 0 for a kind that is absent.
func (ps Perturbations) limit(kind string, factor *big.Rat) float64 {
	if i := slices.IndexFunc(ps, func(p Perturbation) bool { return p.Kind == kind }); i >= 0 {
		return vnnlib.NumberOf(new(big.Rat).Mul(ps[i].limit, factor)).Ceil()
	}
	return 0
}

func (ps Perturbations) limits(factor *big.Rat) perturb.Limits {
	return perturb.Limits{
		Shift: ps.limit("shift", factor), Rotation: ps.limit("rotation", factor),
		Contrast: ps.limit("contrast", factor), Brightness: ps.limit("brightness", factor),
	}
}

// patchSize is the side of the patch, or 0.
func (ps Perturbations) patchSize() int { return int(ps.limit(patch, big.NewRat(1, 1))) }

// parametric reports whether the changes have parameters. A radius is then a multiple of their limits.
func (ps Perturbations) parametric() bool { return len(ps) > 0 && ps.patchSize() == 0 }

func (ps Perturbations) String() string {
	var clauses []string
	for _, p := range ps {
		clauses = append(clauses, fmt.Sprintf(perturbationTexts[p.Kind], p.text))
	}
	return strings.Join(clauses, ", and ")
}

// Check refuses what does not go together. epsilon is empty unless the user gave it.
func (ps Perturbations) Check(epsilon Epsilon, norm Norm) error {
	for i, p := range ps {
		if slices.ContainsFunc(ps[:i], func(earlier Perturbation) bool { return earlier.Kind == p.Kind }) {
			return fmt.Errorf("--perturb has %s twice", p.Kind)
		}
	}
	switch {
	case len(ps) > 1 && !ps.parametric():
		return errors.New("--perturb: a patch goes with no other change")
	case len(ps) > 0 && norm != 0:
		return errors.New("--perturb cannot go with --norm")
	case ps.parametric() && epsilon != "":
		return fmt.Errorf("--perturb %s has its own limit, and cannot go with --epsilon", ps[0].Kind)
	}
	return nil
}

// fitPerturbations checks that the samples can be changed in those ways. Unless Epsilon says otherwise, a patch
// may hold anything in the clipping range.
func (e *Experiment) fitPerturbations() error {
	ps, shape := e.opts.Perturb, e.encoding.FeatureShape()
	for _, p := range ps {
		if !e.IsPicture() && p.Kind != "brightness" && p.Kind != "contrast" {
			return fmt.Errorf("--perturb %s is for pictures in grey or in three colours, which %s does not seem to hold", p.Kind, e.path)
		}
	}
	size := ps.patchSize()
	if size == 0 {
		return nil
	}
	if size > slices.Min(shape) {
		return fmt.Errorf("--perturb: a patch of %d by %[1]d pixels does not fit a picture of %d by %d", size, shape[0], shape[1])
	}
	const rangeBytes = 16
	positions := int64(shape[0]-size+1) * int64(shape[1]-size+1)
	need := positions * rangeBytes * int64(e.model.batch*e.model.input.Len())
	if need > e.opts.Engine.Memory/2 {
		return fmt.Errorf("--perturb: the %d positions of the patch take %d MiB, which is too much of the memory: raise --memory", positions, need>>20)
	}
	e.width = int(min(int64(e.width), e.opts.Engine.Memory/2/need))
	if e.opts.Epsilon == "" {
		clip := e.encoding.Clip
		if len(clip) == 0 {
			return errors.New("--perturb: give --clip or --epsilon to say what a patch may hold")
		}
		e.radius = new(big.Rat).Sub(images.Decimal(clip[1]), images.Decimal(clip[0]))
	}
	return nil
}

// Parameter is one number that describes a counterexample's change, such as its angle.
type Parameter struct {
	Name  string
	Value float64
}

// Parameters describe the change of a counterexample.
type Parameters []Parameter

// String lists them as in "rotation=1.5 brightness=-0.1".
func (ps Parameters) String() string {
	var pairs []string
	for _, p := range ps {
		bits := 64
		if float64(float32(p.Value)) == p.Value {
			bits = 32
		}
		pairs = append(pairs, p.Name+"="+strconv.FormatFloat(p.Value, 'g', -1, bits))
	}
	return strings.Join(pairs, " ")
}

// question is a problem about a sample, and the way from its counterexample to the network's inputs.
type question struct {
	engine.Problem
	decode func(found []float64) (inputs []float64, parameters Parameters)
}

// question asks for a change within radius that makes the sample miss its label.
func (e *Experiment) question(s *sample, radius *big.Rat) (question, error) {
	switch {
	case len(e.opts.Perturb) == 0 || radius.Sign() == 0:
		return question{e.problem(s, radius), func(x []float64) ([]float64, Parameters) { return x, nil }}, nil
	case e.opts.Perturb.parametric():
		return e.aboutParameters(s, radius)
	}
	return e.aboutPatches(s, radius)
}

func (e *Experiment) aboutParameters(s *sample, radius *big.Rat) (question, error) {
	p, err := s.perturbed()
	if err != nil {
		return question{}, fmt.Errorf("--perturb: %w", err)
	}
	q := question{Problem: p.Problem(e.opts.Perturb.limits(radius), e.cases(s), e.model.run)}
	q.decode = func(found []float64) (inputs []float64, parameters Parameters) {
		for i, value := range found {
			parameters = append(parameters, Parameter{p.Parameters[i].Name, value})
		}
		inputs, _ = p.Inputs(found) // there is a number for each parameter
		return inputs, parameters
	}
	// The picture that the user gets, with its rounding, must fail on the model as the user has it.
	fails := func(outputs []float64, err error) bool { return err == nil && misses(s.failures, e.model.own(outputs)) }
	q.Accept = func(found, _ []float64) bool {
		inputs, _ := q.decode(found)
		return fails(e.model.net.Eval(inputs)) || fails(e.model.run(inputs))
	}
	return q, nil
}

func (e *Experiment) aboutPatches(s *sample, radius *big.Rat) (question, error) {
	fixed, box := e.boxAroundFixed(s, radius)
	problem := e.problemIn(box, s, radius)
	patches, regions, err := perturb.Patches(e.encoding.Picture(s.values), e.opts.Perturb.patchSize(), fixed, problem.Regions[0])
	problem.Regions = regions
	return question{problem, func(x []float64) ([]float64, Parameters) {
		at := patches[slices.IndexFunc(regions, func(r engine.Region) bool { return holds(r, x) })]
		return x, Parameters{{"row", float64(at.Row)}, {"column", float64(at.Column)}}
	}}, err
}

func holds(r engine.Region, x []float64) bool {
	for i, v := range x {
		if v < r.Lower[i] || v > r.Upper[i] {
			return false
		}
	}
	return true
}

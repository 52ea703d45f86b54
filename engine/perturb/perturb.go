// Package perturb states natural changes of a picture as problems for package engine.
//
// A change of brightness or contrast, a rotation and a shift each have one or two parameters. The picture is then a
// function of those, which is joined before the network, and the engine searches the few parameters in place of the
// many pixels. A patch needs no such function: each of its positions is a region of the network's own inputs.
package perturb

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/network"
)

// Picture is a sample before it is normalised. The network gets (value - mean) / std for each value.
type Picture struct {
	Height, Width int
	// Values are in the order of the network's inputs. They have one channel after another or, if Interleaved,
	// the channels of a pixel side by side.
	Values      []float64
	Interleaved bool
	// Clip is the least and the greatest value, or empty. Outside the picture lies that least value, or else 0.
	Clip []float64
	// Mean and Std have a number for each of Values. Nil means 0, and 1.
	Mean, Std []float64
}

// Limits say how far each parameter may go to either side of 0. A limit of 0 leaves its change out.
//
// The picture is first shifted and then turned about its middle, and is sampled once, bilinearly. Each value v then
// becomes m + (1 + contrast)·(v - m) + brightness, where m is the mean of the original's values, and is clipped.
type Limits struct {
	Shift      float64 // in pixels, to the right and down, each by itself
	Rotation   float64 // in degrees, anticlockwise
	Contrast   float64
	Brightness float64
}

// Parameter is an input of a perturbed network.
type Parameter struct {
	Name  string // "shift_x", "shift_y", "rotation", "contrast" or "brightness"
	Limit float64
}

func (l Limits) parameters() []Parameter {
	return []Parameter{{"shift_x", l.Shift}, {"shift_y", l.Shift}, {"rotation", l.Rotation}, {"contrast", l.Contrast}, {"brightness", l.Brightness}}
}

// Perturbed is a network on the changes of one picture. It is read-only, and safe for concurrent use.
type Perturbed struct {
	// Network has the Parameters as its inputs, and the outputs of the original. The changed picture is computed
	// exactly, and then rounded to the original's input type. A proof covers that rounding as it does any other.
	Network    *network.Network
	Parameters []Parameter

	front  *network.Network // from the parameters to the original's inputs
	format graph.Format     // of those inputs
}

// New joins the changes of a picture before a network, which must have one input tensor. If that is a batch of
// pictures, the first is changed, and the others are the picture as it is.
func New(net *network.Network, picture Picture, limits Limits) (*Perturbed, error) {
	m := (*graph.Model)(net)
	if err := errors.Join(picture.check(), limits.check()); err != nil {
		return nil, err
	}
	if len(m.Inputs()) != 1 || m.Inputs()[0].Element == graph.Integer || m.Graph().Inputs%len(picture.Values) != 0 {
		return nil, fmt.Errorf("the network must take one tensor of floating-point numbers, with a multiple of the picture's %d", len(picture.Values))
	}
	element := m.Inputs()[0].Element
	p := &Perturbed{format: element.Format()}
	p.Parameters = slices.DeleteFunc(limits.parameters(), func(p Parameter) bool { return p.Limit == 0 })
	front, err := newBuilder(picture, p.Parameters).build(limits, m.Graph().Inputs, p.format)
	if err != nil {
		return nil, err
	}
	var variants []graph.Variant
	for _, v := range m.Variants() {
		if v.Graph != nil {
			v.Graph = composed(front, v.Graph)
		}
		variants = append(variants, v)
	}
	inputs := []graph.Port{{Name: "parameters", Shape: []int{len(p.Parameters)}, Element: element}}
	p.front = (*network.Network)(graph.NewModel(front, inputs, m.Inputs()))
	p.Network = (*network.Network)(graph.NewModel(composed(front, m.Graph()), inputs, m.Outputs(), variants...))
	return p, nil
}

func composed(front, back *graph.Graph) *graph.Graph {
	g := &graph.Graph{Inputs: front.Inputs, Elaborate: back.Elaborate, Int8Products: back.Int8Products}
	g.Outputs = g.Include(back, g.Include(front, graph.Span(0, front.Inputs)))
	return g
}

// Problem asks for parameters at which the outputs meet a case. They stay within some limits, but never pass
// those that New was given. runtime is the engine.Problem.Runtime of the original network, or nil.
func (p *Perturbed) Problem(within Limits, cases []engine.Case, runtime func([]float64) ([]float64, error)) engine.Problem {
	region := engine.Region{Cases: cases}
	for _, asked := range within.parameters() {
		if i := slices.IndexFunc(p.Parameters, func(own Parameter) bool { return own.Name == asked.Name }); i >= 0 {
			limit := min(asked.Limit, p.Parameters[i].Limit)
			region.Lower, region.Upper = append(region.Lower, -limit), append(region.Upper, limit)
		}
	}
	problem := engine.Problem{
		Networks: []*network.Network{p.Network}, Regions: []engine.Region{region},
		InputName: func(i int) string { return p.Parameters[i].Name },
	}
	if runtime != nil {
		problem.Runtime = func(parameters []float64) ([]float64, error) {
			inputs, err := p.Inputs(parameters)
			if err != nil {
				return nil, err
			}
			return runtime(inputs)
		}
	}
	return problem
}

// Inputs returns what the original network gets for some parameters within their limits.
func (p *Perturbed) Inputs(parameters []float64) ([]float64, error) {
	inputs, err := p.front.Eval(parameters)
	for i, x := range inputs {
		inputs[i] = p.format.Round(x)
	}
	return inputs, err
}

func (l Limits) check() error {
	const largest = 1e6 // far beyond any use, and far from overflow
	for _, p := range l.parameters() {
		if !(0 <= p.Limit && p.Limit <= largest) {
			return fmt.Errorf("the limit of %s must be from 0 to %g, not %v", p.Name, largest, p.Limit)
		}
	}
	switch {
	case l == Limits{}:
		return errors.New("no change has a limit above 0")
	case l.Rotation > 180:
		return fmt.Errorf("a rotation is at most 180 degrees, not %v", l.Rotation)
	}
	return nil
}

func (p Picture) check() error {
	n := len(p.Values)
	notFinite := func(x float64) bool { return math.IsNaN(x) || math.IsInf(x, 0) }
	switch {
	case min(p.Height, p.Width, n) < 1 || p.Height > n/p.Width || n%(p.Height*p.Width) != 0:
		return fmt.Errorf("%d values make no picture of %d by %d pixels", n, p.Height, p.Width)
	case p.Mean != nil && len(p.Mean) != n || p.Std != nil && len(p.Std) != n:
		return fmt.Errorf("there are %d means and %d deviations for %d values", len(p.Mean), len(p.Std), n)
	case slices.ContainsFunc(slices.Concat(p.Values, p.Clip, p.Mean, p.Std), notFinite) || slices.Contains(p.Std, 0):
		return errors.New("a number of the picture is not finite, or a deviation is 0")
	case len(p.Clip) > 0 && (len(p.Clip) != 2 || p.Clip[0] > slices.Min(p.Values) || p.Clip[1] < slices.Max(p.Values)):
		return fmt.Errorf("the clipping range %v is not two numbers around the picture's values", p.Clip)
	}
	return nil
}

func (p Picture) channels() int { return len(p.Values) / (p.Height * p.Width) }

// index is the place in Values of one channel of a pixel.
func (p Picture) index(row, column, channel int) int {
	if p.Interleaved {
		return (row*p.Width+column)*p.channels() + channel
	}
	return (channel*p.Height+row)*p.Width + column
}

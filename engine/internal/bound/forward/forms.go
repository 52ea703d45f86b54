package forward

import (
	"context"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Forms encloses each value of a piecewise-linear net by a linear form in some symbols: a zonotope.
//
// Each maximum is taken as its winner at the centre of the box, or where that seems likely to change as a
// fixed mixture of its operands, plus the most that it may exceed that by.
// So the net is one linear map, with a symbol for each varying input and for each maximum that is in
// doubt. Since the map is known beforehand, 32 symbols at a time can be pushed through their cone to
// the end, and then forgotten. All that is kept of them is the sum of their coefficients' magnitudes.
//
// What rounding adds has no symbol, but a radius. A radius grows tenfold or more in each layer, so in a
// deep net even float64's would swamp the values. Before it does, at a cut, each value's radius becomes a symbol.
type Forms struct {
	net *Net
	*atlas
	box spec.Box

	// A value is mid, plus its symbols, plus at most rad. Those two come to at most reach.
	mid, rad, reach []float64
	state           []uint8
	scale           []float64               // of each step of maxima: the usual size of their operands
	shares          map[graph.Value]float64 // of the loser in each mixed maximum
	norms           *norms

	cones        []*cone
	locks        []sync.Mutex // of each step's reach
	size, spread []float64    // scratch for one step
}

// The state of a value.
const (
	// followed says that its symbols are computed. Otherwise it has none, and all of its reach is radius.
	followed = 1 << iota
	firstWins
	// compared says that the symbols of a maximum's operands are subtracted, to bound their difference.
	// Until its step is finished, its reach holds the magnitudes of that.
	compared
	// mixed says that a maximum is taken as a mixture of its operands.
	mixed
)

// Forms prepares linear forms, and takes over the memory of a point.
func (n *Net) Forms(p *Point) *Forms {
	t, values := n.newAtlas(), n.graph.Len()
	f := &Forms{
		net: n, atlas: t, norms: newNorms(n, t),
		mid: p.values, rad: p.coefs, reach: make([]float64, values), state: make([]uint8, values),
		scale: make([]float64, len(n.steps)), cones: make([]*cone, len(n.workers)), locks: make([]sync.Mutex, len(n.steps)),
		size: make([]float64, n.widest), spread: make([]float64, n.widest),
	}
	if f.rad == nil {
		f.rad = make([]float64, values)
	}
	return f
}

// Enclose computes the forms over a box. It reports whether it got to the end, which it does not if the
// context ends, or if so much is in doubt that the forms would say nothing.
func (f *Forms) Enclose(ctx context.Context, box spec.Box) bool {
	f.box = box
	f.linearise(ctx)
	cuts := f.chooseCuts(ctx)
	for _, s := range f.net.steps {
		clear(of(s, f.reach))
	}
	f.push(ctx, 0, f.inputs())
	for k := 1; k < len(f.net.steps) && ctx.Err() == nil; k++ {
		if f.net.steps[k].affine != nil {
			f.affine(k)
			continue
		}
		symbols := f.maxima(k, true)
		if len(symbols) > max(f.net.steps[k].len()/mostInDoubt, fewInDoubt) {
			return false
		}
		if cuts[k] {
			symbols = f.cut(k, symbols)
		}
		f.push(ctx, k, symbols)
	}
	return ctx.Err() == nil
}

// Once one maximum in 20 is in doubt, the reach about doubles in each layer.
const mostInDoubt, fewInDoubt = 8, 4096

// Upper bounds an atom from above, after Enclose has succeeded.
func (f *Forms) Upper(a spec.Atom) float64 {
	v := f.net.graph.Outputs[a.Row]
	_, hi := ends(a.Sign*f.mid[v], f.reach[v])
	if hi-hi != 0 {
		return math.Inf(1)
	}
	return hi + a.Offset // a rounded sum keeps its sign
}

// Range encloses a value, after Enclose has succeeded. It says nothing of one that the net does not compute.
func (f *Forms) Range(v graph.Value) (lo, hi float64) {
	at, found := slices.BinarySearchFunc(f.net.steps, v, func(s *step, v graph.Value) int { return int(s.start - v) })
	if !found && (at == 0 || v >= f.net.steps[at-1].end) {
		return math.Inf(-1), math.Inf(1)
	}
	return ends(f.mid[v], f.reach[v])
}

// contest returns the operands of a maximum, the larger at the centre first.
func (f *Forms) contest(s *step, i int) (winner, loser graph.Value) {
	a, b := s.operands(i)
	if f.state[s.start+graph.Value(i)]&firstWins != 0 {
		return a, b
	}
	return b, a
}

// inputs begins the forms, and returns the symbols of the inputs that are more than a rounded point.
func (f *Forms) inputs() (symbols []symbol) {
	for i, lo := range f.box.Lower {
		f.mid[i], f.reach[i] = ball(lo, f.box.Upper[i])
		f.rad[i] = f.reach[i]
		if f.rad[i] > 16*unit*math.Abs(lo) {
			symbols = append(symbols, symbol{graph.Value(i), f.rad[i]})
			f.rad[i] = 0
		}
	}
	f.norms.measure(0, f.rad, f.state)
	return symbols
}

// affine finishes the step k, whose reach holds that of its symbols.
func (f *Forms) affine(k int) {
	s := f.net.steps[k]
	size, spread := f.size[:s.len()], f.spread[:s.len()]
	f.net.enclosedCentre(s, f.mid)
	f.net.multiply(s, magnitudes, product{size, f.mid}, product{spread, f.reach}, product{of(s, f.rad), f.rad})
	f.widen(k, size, spread)
}

// widen adds the errors of the step k to its radii and reaches. Its weights' magnitudes have been
// multiplied by the radii in place, by the centres to give size, and by the reaches to give spread.
func (f *Forms) widen(k int, size, spread []float64) {
	n, s := f.net, f.net.steps[k]
	a, rad, reach := s.affine, of(s, f.rad), of(s, f.reach)
	mid, ofSymbols := of(s, f.mid), gamma(pushRun+s.roundings)
	raise := 1 + 2*gamma(n.terms) // covers the rounding of a sum of magnitudes
	fresh := size                 // what this step adds to the radius
	for i, bias := range a.Bias {
		rounding := s.centreError(mid[i], size[i]+math.Abs(bias)) + ofSymbols*spread[i]
		fresh[i] = (rounding+a.WeightErr*(size[i]+spread[i]+tiny)+a.BiasErrOf(i))*raise + tiny
		rad[i] *= raise
	}
	f.norms.affine(k, rad, fresh, f.state)
	for i, state := range of(s, f.state) {
		if state&followed == 0 {
			rad[i] = spread[i] * raise
		}
		rad[i] = up(rad[i] + fresh[i])
		reach[i] = up(reach[i]*raise + rad[i])
	}
	f.norms.measure(k, f.rad, f.state)
}

// maxima finishes the step k, and returns its new symbols. Unless doubts is set it takes every winner
// for certain, which shows how the radii grow but encloses nothing.
func (f *Forms) maxima(k int, doubts bool) (symbols []symbol) {
	s := f.net.steps[k]
	fresh := f.size[:s.len()]
	clear(fresh)
	for i := range s.first {
		v := s.start + graph.Value(i)
		winner, loser := f.contest(s, i)
		mid, rad, reach := at(f.mid, winner), at(f.rad, winner), at(f.reach, winner)
		share := 0.0
		if f.state[v]&mixed != 0 {
			share = f.shares[v]
			fresh[i] = 4*unit*(math.Abs(mid)+reach+math.Abs(at(f.mid, loser))+at(f.reach, loser)) + tiny
			mid = (1-share)*mid + share*at(f.mid, loser)
			rad = up((1-share)*rad + share*at(f.rad, loser) + fresh[i])
			reach = up((1-share)*reach + share*at(f.reach, loser) + fresh[i])
		}
		if lo, hi := f.lead(v, winner, loser); doubts && (share > 0 || !(lo >= 0)) {
			half := up(max(share*hi, (share-1)*lo)/2) + tiny
			mid += half
			added := 2 * unit * math.Abs(mid)
			if tied := half < min(tie*f.scale[k], 2*(rad+at(f.rad, loser))); tied || f.state[v]&followed == 0 {
				added = up(added + half)
			} else {
				symbols = append(symbols, symbol{v, half})
				reach += half
			}
			fresh[i] = up(fresh[i] + added)
			rad = up(rad + added)
			reach = up(reach + added)
		}
		if f.state[v]&followed == 0 {
			rad = reach
		}
		f.mid[v], f.rad[v], f.reach[v] = mid, rad, reach
	}
	f.norms.maxima(k, fresh, f.state)
	f.norms.measure(k, f.rad, f.state)
	return symbols
}

// lead bounds by how much the winner of the maximum v exceeds the loser.
func (f *Forms) lead(v, winner, loser graph.Value) (lo, hi float64) {
	reach := at(f.reach, winner) + at(f.reach, loser)
	if f.state[v]&compared != 0 {
		reach = f.reach[v]*(1+gamma(f.net.terms)) + f.rad[winner] + f.rad[loser]
	}
	lead := at(f.mid, winner) - at(f.mid, loser)
	return ends(lead, up(reach+unit*math.Abs(lead)))
}

// tie is a doubt, relative to the scale, that is not worth a symbol. An even patch of an image has thousands.
const tie = 1e-10

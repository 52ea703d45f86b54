package forward

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Backward passes for a whole layer cost far more than all else in a pass, and how much they gain differs widely from
// one layer to another. So a rehearsal measures how the radii grow, and a few sample passes measure cost and gain.
// From those comes the cheapest schedule that keeps every radius within the tolerance. No bound depends on it being right.

// checkpoint is a step through which every path leads. Only there are all the radii tightened.
type checkpoint struct {
	*step
	// radii is the sum of the radii in the rehearsal, and size that of the centres.
	radii, size float64
	// length bounded the residuals there, and the length of the radii was ofRadii times that.
	length  extent
	ofRadii float64
	// saved is the factor by which norms have lowered the radii since the checkpoint before.
	saved   float64
	options []option
}

// option is to tighten a checkpoint by passes back to an earlier one.
type option struct {
	anchor     int // among the checkpoints
	gain, cost float64
}

// choice is a schedule up to some checkpoint, as a list that runs backwards.
type choice struct {
	before *choice
	anchor int // -1 for no passes
	// factor is the radii at this checkpoint, and length their bound in length, relative to those of the rehearsal.
	factor, length float64
	cost           float64 // of the whole list
}

// schedule follows a pass. Its zero value asks for no backward passes.
type schedule struct {
	checkpoints []checkpoint
	tolerance   float64
	reached     int     // the latest checkpoint that the pass has finished
	past        *choice // up to that one, with the factors that were really found
	next        int     // the anchor of the checkpoint after it, or -1
}

// newSchedule follows a rehearsal. It returns nil if the tolerance cannot be kept, and must be.
func (z *Zonotope) newSchedule(ctx context.Context) *schedule {
	c := &schedule{checkpoints: z.checkpoints(), past: &choice{anchor: -1, factor: 1, length: 1}}
	c.tolerance = z.toleranceFor(z.limits.Cases, c.checkpoints[len(c.checkpoints)-1])
	hopeless := len(c.checkpoints) > 1 && c.checkpoints[1].radii > 4*c.tolerance*c.checkpoints[1].size
	budget := 2 * float64(z.net.terms) // for the passes of one checkpoint
	for more := !hopeless || z.limits.Persist; !c.plan(c.tolerance); budget *= 4 {
		if ctx.Err() != nil || !more && !z.limits.Persist {
			return nil
		}
		if !more {
			c.planLoosely()
			break
		}
		more = z.sample(ctx, c.checkpoints, budget)
	}
	return c
}

// toleranceFor lowers the tolerance of the limits where the margin of some cases is thin. A last backward pass from the
// outputs takes away most of their radius, but not what unstable maxima have added. That grows with the square of
// the radii at the last checkpoint.
func (z *Zonotope) toleranceFor(cases []*spec.Case, last checkpoint) float64 {
	const least = 1e-4  // of the limit
	room := math.Inf(1) // the least margin, in units of what the radii at the last checkpoint cost at the outputs
	for _, c := range cases {
		widest := 0.0
		for _, a := range c.Goal {
			v := z.net.graph.Outputs[a.Row]
			widest = max(widest, -(a.Sign*z.mid[v]+a.Constant())/z.rad[v])
		}
		room = min(room, widest)
	}
	if thin := math.Sqrt(room * last.radii / last.size / 2); thin < z.limits.Tolerance {
		return max(thin, least*z.limits.Tolerance)
	}
	return z.limits.Tolerance
}

// checkpoints lists the inputs, and the last step between any two layers of weights through which every path leads.
func (z *Zonotope) checkpoints() (list []checkpoint) {
	readUpTo, weighted, saved := 0, true, 1.0
	for k, s := range z.net.steps {
		weighted, saved = weighted || s.affine != nil, saved*z.savedByNorms[k]
		if s.affine == nil && readUpTo <= k {
			if !weighted && len(list) > 1 {
				list, saved = list[:len(list)-1], list[len(list)-1].saved
			}
			list = append(list, checkpoint{
				step: s, radii: total(of(s, z.rad)), size: total(of(s, z.mid)),
				length: z.lengths[k], ofRadii: length(of(s, z.rad)) / z.lengths[k].bound, saved: saved,
			})
			weighted, saved = false, 1
		}
		readUpTo = max(readUpTo, s.lastReader)
	}
	return list
}

// sample measures the options of each checkpoint that cost at most a budget. It reports whether there are dearer ones.
func (z *Zonotope) sample(ctx context.Context, checkpoints []checkpoint, budget float64) bool {
	cutShort := make([]bool, len(checkpoints))
	z.task.Each(z.task.Cores(), len(checkpoints)-1, func(_, i int) {
		c := &checkpoints[i+1]
		values, passes := z.typicalValues(c.step)
		radius, anchor := 0.0, i
		for _, v := range values {
			radius += z.rad[v]
		}
		c.options = nil
		if len(values) == 0 {
			return
		}
		z.passBack(ctx, values, func(p *pass, s *step) bool {
			if s == checkpoints[anchor].step {
				c.options = append(c.options, option{anchor, radius / total(p.concretise(s)[:len(values)]), passes * float64(p.work)})
				anchor--
			}
			cutShort[i] = anchor >= 0 && passes*float64(p.work) > budget/lanes
			return anchor >= 0 && !cutShort[i]
		})
	})
	return slices.Contains(cutShort, true)
}

// typicalValues returns the values of one pass from among the middle sites of a step, and how many passes it takes in all.
func (z *Zonotope) typicalValues(s *step) (values []graph.Value, passes float64) {
	sites := z.net.sites[s.firstSite:s.endSite]
	side := int(math.Sqrt(float64(len(sites))))
	first := min(side/2*side+side/2, len(sites)) // the middle of a square picture
	for _, p := range slices.Concat(sites[first:], sites[:first]) {
		for _, i := range p.members {
			if v := s.start + graph.Value(i); z.rad[v] != 0 {
				if passes += 1.0 / lanes; len(values) < lanes {
					values = append(values, v)
				}
			}
		}
	}
	return values, passes
}

// anchor is the step that passes go back to before the next checkpoint, or nil.
func (c *schedule) anchor() *step {
	if c.reached+1 >= len(c.checkpoints) || c.next < 0 {
		return nil
	}
	return c.checkpoints[c.next].step
}

// finish tightens a step if it is the next checkpoint, and then plans the rest anew from the radii that it has.
func (c *schedule) finish(ctx context.Context, z *Zonotope, s *step) {
	if c.reached+1 >= len(c.checkpoints) || c.checkpoints[c.reached+1].step != s {
		return
	}
	anchor := c.anchor()
	if c.reached++; c.reached == len(c.checkpoints)-1 {
		return // only its maxima had to be settled, since the passes from the outputs go through it
	}
	if anchor != nil {
		z.tightenStep(ctx, s, anchor)
	}
	factor, length := c.past.factor, c.past.length
	if here := &c.checkpoints[c.reached]; here.radii > 0 {
		factor, length = total(of(s, z.rad))/here.radii, z.lengths[s.position].bound/here.length.bound
	}
	c.past = &choice{before: c.past, anchor: c.next, factor: factor, length: length}
	c.planLoosely()
}

// planLoosely plans for the least tolerance that can be kept, in steps of a factor of 2.
func (c *schedule) planLoosely() {
	const widest = 1e3
	c.next = -1
	for tolerance := c.tolerance; tolerance < widest && !c.plan(tolerance); {
		tolerance *= 2
	}
}

// plan finds the cheapest way on that keeps a tolerance, and sets next to its first choice. It reports whether there is one.
func (c *schedule) plan(tolerance float64) bool {
	front := []*choice{c.past}
	for e := c.reached + 1; e < len(c.checkpoints) && len(front) > 0; e++ {
		var longer []*choice
		for _, before := range front {
			longer = c.extend(longer, before, e)
		}
		allowed := tolerance * c.checkpoints[e].size / c.checkpoints[e].radii
		front = bestOf(slices.DeleteFunc(longer, func(h *choice) bool { return h.factor > allowed }))
	}
	if len(front) == 0 {
		return false
	}
	for h := front[0]; h != c.past; h = h.before {
		c.next = h.anchor
	}
	return true
}

// extend appends the ways in which a schedule can go on at the checkpoint e.
func (c *schedule) extend(list []*choice, before *choice, e int) []*choice {
	here := &c.checkpoints[e]
	add := func(anchor int, factor, cost float64) {
		length := factor * here.ofRadii
		if here.saved > 1 || here.length.helps {
			length = min(length, before.length)
		}
		list = append(list, &choice{before: before, anchor: anchor, factor: factor, length: length, cost: before.cost + cost})
	}
	plain := before.factor
	if here.saved > 1 {
		plain = min(plain*here.saved, before.length)
	}
	add(-1, plain, 0)
	// The maxima that the radii leave open are scattered, so their passes have few lanes filled.
	share := min(1, lanes/2*plain*here.radii/here.size)
	if e < len(c.checkpoints)-1 {
		share++
	}
	// A pass cannot take back what the open maxima of a checkpoint on its way have added. Their share of the maxima is
	// about the radius relative to the values, and each adds about its radius.
	atAnchor, ofMaxima := before, 0.0
	for _, o := range here.options { // which go back one checkpoint at a time
		from, there := atAnchor.factor, &c.checkpoints[o.anchor]
		if there.length.helps {
			from = atAnchor.length
		}
		if factor := from/o.gain + ofMaxima + 2*passError*before.factor*here.saved; factor < plain/2 {
			add(o.anchor, factor, o.cost*share)
		}
		ofMaxima += from / o.gain * min(atAnchor.factor*there.radii/there.size, 1)
		atAnchor = atAnchor.before
	}
	return list
}

// bestOf sorts some schedules by cost, and keeps each only if its radii are clearly smaller than those of all cheaper ones.
func bestOf(choices []*choice) []*choice {
	slices.SortStableFunc(choices, func(a, b *choice) int { return cmp.Compare(a.cost, b.cost) })
	kept := choices[:0]
	for _, h := range choices {
		if len(kept) == 0 || h.factor < kept[len(kept)-1].factor/1.2 {
			kept = append(kept, h)
		}
	}
	return kept
}

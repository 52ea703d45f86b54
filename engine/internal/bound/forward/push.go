package forward

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// generator is a number between -1 and 1, which is added to a value with some weight.
type generator struct {
	value  graph.Value
	weight float64
}

// push carries generators of the step k to the end of the net, and adds the magnitudes of their
// coefficients to the reach of every affine result that is followed.
func (z *Zonotope) push(ctx context.Context, k int, generators []generator) {
	rank := func(s generator) int32 { return z.sites[z.home[s.value]].rank }
	slices.SortStableFunc(generators, func(a, b generator) int { return cmp.Compare(rank(a), rank(b)) })
	size := lanes * min(sheets, len(generators)/(lanes*len(z.cones))+1)
	z.net.task.Each(len(z.cones), (len(generators)+size-1)/size, func(worker, i int) {
		if ctx.Err() != nil {
			return
		}
		if z.cones[worker] == nil {
			z.cones[worker] = z.newCone()
		}
		z.cones[worker].push(ctx, k, generators[i*size:min((i+1)*size, len(generators))])
	})
}

func (c *cone) push(ctx context.Context, k int, generators []generator) {
	for i, s := range generators {
		sheet := i / lanes
		id := c.formOf(k, s.value, 1<<sheet)
		cpu.Row(c.sheets[sheet].coefs, c.forms[id].rows[sheet])[i%lanes] = s.weight
	}
	c.release(k)
	for k++; k < len(c.due); k++ {
		s, measured := c.net.steps[k], 0
		for _, id := range c.due[k] {
			switch p := &c.sites[id]; {
			case ctx.Err() != nil:
			case p.block != nil:
				c.block(k, p.block)
			case s.affine != nil:
				c.entries(k, p.items)
			default:
				c.maxima(k, p.items)
			}
			if c.norms.alone[k] { // its results are final, and still in the cache
				c.measure(c.reached[k][measured:])
				measured = len(c.reached[k])
			}
		}
		c.due[k] = c.due[k][:0]
		if s.affine != nil {
			c.measure(c.reached[k][measured:])
		}
		c.account(k)
		c.release(k)
	}
	c.reset()
}

const (
	pushRun = 96 // terms that are added up before they join the rest
	rowWork = 50 // for a row of a sheet, besides its product
)

func (c *cone) block(k int, b *graph.Block) {
	ins, count := slices.Grow(c.ins[:0], len(b.Cols))[:len(b.Cols)], 0
	for j, v := range b.Cols {
		id := c.form[v]
		ins[count] = cpu.Tap{Row: id, W: int32(j)}
		count += int(uint32(-id) >> 31) // without a branch, which would be a toss-up
	}
	c.ins = ins[:count]
	var in uint8
	for _, t := range c.ins {
		in |= c.forms[t.Row].in
	}
	c.outs = c.outs[:0]
	for i := 0; i < len(b.Rows) && count > 0; i++ {
		if v := c.net.steps[k].start + graph.Value(b.Rows[i]); c.state[v]&followed != 0 {
			c.outs = append(c.outs, cpu.Tap{Row: c.formOf(k, v, in), W: int32(i * len(b.Cols))})
		}
	}
	for i := range eachSheet(in) {
		s := &c.sheets[i]
		s.outs = s.outs[:0]
		for place, t := range c.outs {
			s.outs = append(s.outs, cpu.Tap{Row: c.forms[t.Row].rows[i], W: int32(place * pushRun)})
		}
	}
	c.pack(b.W.Data)
	products := len(c.ins) * len(c.outs)
	for from := 0; from < len(c.ins); from += pushRun {
		run := c.ins[from:min(from+pushRun, len(c.ins))]
		products += c.multiply(c.weights[from*len(c.outs):], run, in)
	}
	c.net.task.Add(work.Amount(2*products + 4*len(b.Cols)))
}

// pack copies the weights from c.ins to c.outs, with those of each run together. It reads a whole row at
// a time, which the processor can fetch ahead.
func (c *cone) pack(weights []float64) {
	size := (len(c.ins) + pushRun - 1) / pushRun * pushRun * len(c.outs)
	c.weights = slices.Grow(c.weights[:0], size)[:size]
	for place, out := range c.outs {
		row := weights[out.W:]
		for from := 0; from < len(c.ins); from += pushRun {
			run := c.ins[from:min(from+pushRun, len(c.ins))]
			to := c.weights[from*len(c.outs)+place*pushRun:][:len(run)]
			for j, t := range run {
				to[j] = row[t.W]
			}
		}
	}
}

// multiply runs some sheets through the packed weights of one run. It returns the number of products
// for each lane.
func (c *cone) multiply(weights []float64, ins []cpu.Tap, in uint8) (products int) {
	for i := range eachSheet(in) {
		s := &c.sheets[i]
		s.ins = s.ins[:0]
		for j, t := range ins {
			if f := &c.forms[t.Row]; f.in>>i&1 != 0 {
				s.ins = append(s.ins, cpu.Tap{Row: f.rows[i], W: int32(j)})
			}
		}
		if len(s.ins) > 0 {
			cpu.Mul(s.coefs, s.coefs, weights, s.outs, s.ins)
			products += len(s.ins) * len(s.outs)
		}
	}
	return products
}

func (c *cone) entries(k int, items []int32) {
	step := c.net.steps[k]
	c.weights = c.weights[:0]
	for _, item := range items {
		e := step.affine.Entries[item]
		v := step.start + graph.Value(e.Row)
		if c.form[e.Col] == 0 || c.state[v]&followed == 0 {
			continue
		}
		id := c.formOf(k, v, c.forms[c.form[e.Col]].in)
		from, to := &c.forms[c.form[e.Col]], &c.forms[id]
		for i := range eachSheet(from.in) {
			s := &c.sheets[i]
			s.links = append(s.links, cpu.Link{Row: to.rows[i], A: from.rows[i], B: int32(len(c.weights))})
		}
		c.weights = append(c.weights, e.W)
	}
	for i := range c.sheets {
		s := &c.sheets[i]
		cpu.Sparse(s.links, s.coefs, s.coefs, c.weights)
		s.links = s.links[:0]
	}
}

func (c *cone) maxima(k int, items []int32) {
	s := c.net.steps[k]
	for _, i := range items {
		v := s.start + graph.Value(i)
		state := c.state[v]
		if state&followed == 0 {
			continue
		}
		winner, loser := c.contest(s, int(i))
		if state&compared != 0 {
			c.compare(v, c.find(winner), c.find(loser))
		}
		switch {
		case state&mixed != 0:
			c.mix(k, v, c.find(winner), 1-c.shares[v])
			c.mix(k, v, c.find(loser), c.shares[v])
		case winner != zero && c.form[winner] != 0:
			c.assign(k, v, c.form[winner])
		}
	}
}

// find returns a copy of a value's form, which is blank if it has none.
func (c *cone) find(v graph.Value) form {
	if v == zero {
		return form{}
	}
	return c.forms[c.form[v]]
}

// mix adds a share of a form to that of the value v.
func (c *cone) mix(k int, v graph.Value, from form, share float64) {
	if from.in == 0 {
		return
	}
	id := c.formOf(k, v, from.in)
	for i := range eachSheet(from.in) {
		to := cpu.Row(c.sheets[i].coefs, c.forms[id].rows[i])
		for lane, x := range cpu.Row(c.sheets[i].coefs, from.rows[i]) {
			to[lane] += share * x
		}
	}
}

// compare notes the magnitudes of the difference of two forms, for the reach of the value v.
func (c *cone) compare(v graph.Value, a, b form) {
	sum := 0.0
	for i := range eachSheet(a.in | b.in) {
		var difference [lanes]float64
		if a.in>>i&1 != 0 {
			difference = *cpu.Row(c.sheets[i].coefs, a.rows[i])
		}
		if b.in>>i&1 != 0 {
			for lane, x := range cpu.Row(c.sheets[i].coefs, b.rows[i]) {
				difference[lane] -= x
			}
		}
		sum += magnitude(&difference)
	}
	c.gains = append(c.gains, generator{v, sum})
}

// measure notes the magnitudes of the forms of some values, for their reach.
func (c *cone) measure(values []graph.Value) {
	rows := 0
	for _, v := range values {
		f, sum := &c.forms[c.form[v]], 0.0
		for i := range eachSheet(f.in) {
			sum += magnitude(cpu.Row(c.sheets[i].coefs, f.rows[i]))
			rows++
		}
		c.gains = append(c.gains, generator{v, sum})
	}
	c.net.task.Add(work.Amount(rowWork * rows))
}

// account adds what has been noted to the reach of the step k.
func (c *cone) account(k int) {
	c.locks[k].Lock()
	defer c.locks[k].Unlock()
	for _, gain := range c.gains {
		c.reach[gain.value] += gain.weight
	}
	c.gains = c.gains[:0]
}

func magnitude(row *[lanes]float64) float64 {
	var a, b, c, d float64
	for i := 0; i < lanes; i += 4 {
		a += math.Abs(row[i])
		b += math.Abs(row[i+1])
		c += math.Abs(row[i+2])
		d += math.Abs(row[i+3])
	}
	return (a + b) + (c + d)
}

package forward

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// pushSums computes the forms of some affine steps, as far as they are needed by the step at a position or by later ones.
func (z *Zonotope) pushSums(ctx context.Context, steps []*step, position int) {
	if len(z.generators) == 0 {
		return
	}
	for i, s := range slices.Backward(steps) {
		if s.lastReader > position {
			for v := s.start; v < s.end; v++ {
				z.need(v)
			}
		}
		if slices.ContainsFunc(s.reads, func(read *step) bool { return slices.Contains(steps[:i], read) }) {
			z.needOperands(s)
		}
	}
	for _, s := range steps {
		z.push(ctx, s, (*pusher).sums)
	}
}

func (z *Zonotope) needOperands(s *step) {
	own := of(s, z.flags)
	for _, b := range s.affine.Blocks {
		if slices.ContainsFunc(b.Rows, func(row int32) bool { return own[row]&isNeeded != 0 }) {
			for _, v := range b.Cols {
				z.need(v)
			}
		}
	}
	for _, e := range s.affine.Entries {
		z.flags[e.Col] |= own[e.Row] & isNeeded
	}
}

// pushMaxima computes the forms of a step of maxima.
func (z *Zonotope) pushMaxima(ctx context.Context, s *step) {
	if len(z.generators) > 0 {
		z.push(ctx, s, (*pusher).maxima)
	}
}

// push fills the patch of each site of a step, on all cores.
func (z *Zonotope) push(ctx context.Context, s *step, fill func(*pusher, *step, int32)) {
	sites, cores := int(s.endSite-s.firstSite), z.task.Cores()
	each := sites/(64*cores) + 1
	z.task.Each(cores, (sites+each-1)/each, func(_, i int) {
		w := z.pushers.Take(func(int) *pusher { return &pusher{Zonotope: z, sourceAt: make([]int32, len(z.patches))} })
		defer z.pushers.Put(w)
		if len(w.place) < len(z.generators) {
			w.place = make([]int32, 2*len(z.generators))
		}
		for id := i * each; id < min((i+1)*each, sites) && ctx.Err() == nil && !z.outOfMemory(); id++ {
			fill(w, s, s.firstSite+int32(id))
		}
		z.task.Add(work.Amount(w.work))
		w.work = 0
	})
}

// pusher is one worker's scratch memory for filling a patch.
type pusher struct {
	*Zonotope
	work int

	results  []graph.Value // one for each row of the patch
	sources  []source
	sourceAt []int32 // for each site, one more than its position among the sources
	place    []int32 // for each generator; 0 between patches

	ins, outs      []cpu.Tap
	weights, sheet []float64
	halves         []float64
}

// source is a patch that the one in the making reads.
type source struct {
	*patch
	site    int32
	offsets []int     // of its columns in the new patch
	aligned bool      // whether those are the first columns there
	taps    []cpu.Tap // its rows, with their columns in the block at hand
}

// sourceOf adds the patch of a value to the sources, and returns it. It returns nil if the value has no form.
func (w *pusher) sourceOf(v graph.Value) *source {
	if v == zero || w.rowOf[v] == 0 {
		return nil
	}
	site := w.net.siteOf[v]
	if w.sourceAt[site] == 0 {
		w.sources = slices.Grow(w.sources, 1)[:len(w.sources)+1]
		w.sourceAt[site] = int32(len(w.sources))
		from := &w.sources[len(w.sources)-1]
		from.patch, from.site, from.taps = w.patches[site], site, from.taps[:0]
	}
	return &w.sources[w.sourceAt[site]-1]
}

// open makes the patch for the results. It has the generators of the sources that are below some number, and those of a
// list. Any other must be 0 in all that the results read, and goes to the first column.
func (w *pusher) open(site, below int32, list []int32) *patch {
	var generators []int32
	take := func(id int32) {
		if w.place[id] == 0 {
			w.place[id], generators = 1, append(generators, id)
		}
	}
	for _, from := range w.sources {
		for _, id := range from.generators {
			if id < below {
				take(id)
			}
		}
	}
	for _, id := range list {
		take(id)
	}
	if len(generators) == 0 {
		return nil
	}
	slices.Sort(generators)
	p := w.newPatch(site, generators, len(w.results))
	for column, id := range generators {
		w.place[id] = int32(column)
	}
	for i := range w.sources {
		from := &w.sources[i]
		from.offsets = from.offsets[:0]
		for _, id := range from.generators {
			from.offsets = append(from.offsets, p.offset(int(w.place[id])))
		}
		last := len(from.generators) - 1
		from.aligned = last < len(generators) && from.generators[last] == generators[last]
	}
	for _, id := range generators {
		w.place[id] = 0
	}
	for row, v := range w.results {
		w.rowOf[v] = int32(row + 1)
	}
	w.work += len(p.coefs) / 4
	return p
}

func (w *pusher) close() {
	for _, from := range w.sources {
		w.sourceAt[from.site] = 0
	}
	for i := range w.sources {
		w.sources[i].patch = nil
	}
	w.sources, w.results = w.sources[:0], w.results[:0]
}

// add adds a multiple of the form of a value to a row of a patch.
func (w *pusher) add(p *patch, row int, factor float64, v graph.Value) {
	from := w.sourceOf(v)
	if from == nil {
		return
	}
	to, at := p.coefs[row*lanes:], w.rowOf[v]-1
	for i := range from.sheets() {
		coefs := cpu.Row(from.sheet(i), at)
		for lane, offset := range from.offsets[i*lanes : min((i+1)*lanes, len(from.offsets))] {
			to[offset] += factor * coefs[lane]
		}
	}
	w.work += len(from.offsets)
}

// maxima fills the patch of a site of maxima.
func (w *pusher) maxima(s *step, site int32) {
	defer w.close()
	var recent []int32 // those of the losers in a pool end here
	read := func(v graph.Value) bool {
		from := w.sourceOf(v)
		if from == nil {
			return false
		}
		row := from.coefs[(w.rowOf[v]-1)*lanes:]
		for column := len(from.generators) - 1; column >= 0 && from.generators[column] >= w.spread; column-- {
			if row[from.offset(column)] != 0 {
				recent = append(recent, from.generators[column])
			}
		}
		return true
	}
	for _, i := range w.net.sites[site].members {
		v := s.start + graph.Value(i)
		if w.reach[v] == 0 {
			continue
		}
		winner, loser := w.operandsOf(s, v)
		if w.flags[v]&isRelaxed != 0 {
			read(loser)
			recent = append(recent, w.relaxed[v])
		}
		if read(winner) || w.flags[v]&isRelaxed != 0 {
			w.results = append(w.results, v)
		}
	}
	p := w.open(site, w.spread, recent)
	if p == nil {
		return
	}
	for row, v := range w.results {
		winner, loser := w.operandsOf(s, v)
		if w.flags[v]&isRelaxed == 0 {
			w.add(p, row, 1, winner)
			continue
		}
		id := w.relaxed[v]
		w.add(p, row, 1-w.generators[id].slope, winner)
		w.add(p, row, w.generators[id].slope, loser)
		column, _ := slices.BinarySearch(p.generators, id)
		p.coefs[row*lanes+p.offset(column)] = 1.0
	}
}

// sums fills the patch of a site of an affine step, and lowers the reach of its rows.
func (w *pusher) sums(s *step, site int32) {
	defer w.close()
	for _, i := range w.net.sites[site].members {
		if v := s.start + graph.Value(i); w.flags[v]&isNeeded != 0 && w.reach[v] != 0 {
			w.results = append(w.results, v)
			for _, e := range s.entriesOf(v) {
				w.sourceOf(s.affine.Entries[e].Col)
			}
		}
	}
	if len(w.results) == 0 {
		return
	}
	blocks := w.net.sites[site].blocks
	for _, b := range blocks {
		w.listTaps(b)
	}
	if len(w.sources) == 0 {
		return
	}
	p := w.open(site, math.MaxInt32, nil)
	for _, b := range blocks {
		if len(blocks) > 1 {
			w.listTaps(b)
		}
		w.multiply(p, s, site, b)
	}
	for row, v := range w.results {
		for _, e := range s.entriesOf(v) {
			w.add(p, row, s.affine.Entries[e].W, s.affine.Entries[e].Col)
		}
	}
	w.measure(p)
}

// listTaps sorts the columns of a block by their sources.
func (w *pusher) listTaps(b *graph.Block) {
	for i := range w.sources {
		w.sources[i].taps = w.sources[i].taps[:0]
	}
	for column, v := range b.Cols {
		if from := w.sourceOf(v); from != nil {
			from.taps = append(from.taps, cpu.Tap{Row: w.rowOf[v] - 1, W: int32(b.W.Column(column))})
		}
	}
	w.work += 2 * len(b.Cols)
}

// A block is multiplied in bands of rows, whose weights stay in the second cache, and in runs of terms, whose
// operands stay in the first.
const bandRows, runTerms = 48, 64

// multiply adds a block to the rows that it has in a patch.
func (w *pusher) multiply(p *patch, s *step, site int32, b *graph.Block) {
	var band []cpu.Tap // the row in the patch, and that of the weights
	for i, row := range b.Rows {
		if v := s.start + graph.Value(row); w.net.siteOf[v] == site && w.rowOf[v] != 0 {
			band = append(band, cpu.Tap{Row: w.rowOf[v] - 1, W: int32(i)})
		}
	}
	for bands := (len(band) + bandRows - 1) / bandRows; bands > 0; bands-- {
		rows := min((len(band)/bands+5)/6*6, len(band)) // the kernel takes six rows at a time
		if bands == 1 {
			rows = len(band)
		}
		w.multiplyBand(p, b, band[:rows])
		band = band[rows:]
	}
}

func (w *pusher) multiplyBand(p *patch, b *graph.Block, band []cpu.Tap) {
	terms := 0
	for _, from := range w.sources {
		terms += len(from.taps)
	}
	w.weights = slices.Grow(w.weights[:0], len(band)*terms)[:len(band)*terms]
	for i, out := range band {
		row, packed := b.W.Whole().Row(int(out.W)), w.weights[i*terms:]
		for _, from := range w.sources {
			for j, t := range from.taps {
				packed[j] = row[t.W]
			}
			packed = packed[len(from.taps):]
		}
	}
	w.work += len(w.weights)
	if w.sheet == nil {
		w.sheet = cpu.NewMatrices[float64](1, 2*bandRows)[0]
	}
	first := 0
	for i := range w.sources {
		from := &w.sources[i]
		w.ins, w.outs = w.ins[:0], w.outs[:0]
		for j, t := range from.taps {
			w.ins = append(w.ins, cpu.Tap{Row: t.Row, W: int32(first + j)})
		}
		for j, out := range band {
			if out.W = int32(j * terms); !from.aligned {
				out.Row = int32(j)
			}
			w.outs = append(w.outs, out)
		}
		first += len(from.taps)
		for sheet := 0; sheet < from.sheets() && len(w.ins) > 0; sheet++ {
			w.multiplySheet(p, from, sheet, band)
		}
		w.work += 2 * from.sheets() * len(w.ins) * len(w.outs)
	}
}

// multiplySheet adds the products of one sheet of a source to a band of rows.
func (w *pusher) multiplySheet(p *patch, from *source, sheet int, band []cpu.Tap) {
	sums := p.sheet(sheet)
	if !from.aligned {
		sums = w.sheet[:len(band)*lanes]
		clear(sums)
	}
	for ins := range slices.Chunk(w.ins, runTerms) {
		cpu.Mul(sums, from.sheet(sheet), w.weights, w.outs, ins)
	}
	if from.aligned {
		return
	}
	offsets := from.offsets[sheet*lanes : min((sheet+1)*lanes, len(from.offsets))]
	for j, out := range band {
		to, row := p.coefs[out.Row*lanes:], sums[j*lanes:][:len(offsets)]
		for lane, offset := range offsets {
			to[offset] += row[lane]
		}
	}
	w.work += len(band) * len(offsets) / 2
}

// measure lowers the reach of each row of a patch to that of its form.
func (w *pusher) measure(p *patch) {
	w.halves = slices.Grow(w.halves[:0], p.sheets()*lanes)[:p.sheets()*lanes]
	clear(w.halves)
	for column, id := range p.generators {
		w.halves[column] = w.generators[id].half
	}
	raise := 1 + gamma(len(w.halves))
	for row, v := range w.results {
		var a, b, c, d float64
		for sheet := range p.sheets() {
			x, h := cpu.Row(p.sheet(sheet), int32(row)), cpu.Row(w.halves, int32(sheet))
			for i := 0; i < lanes; i += 4 {
				a += math.Abs(x[i]) * h[i]
				b += math.Abs(x[i+1]) * h[i+1]
				c += math.Abs(x[i+2]) * h[i+2]
				d += math.Abs(x[i+3]) * h[i+3]
			}
		}
		w.reach[v] = ((a+b)+(c+d))*raise + tiny
	}
	w.work += len(p.coefs) / 2
}

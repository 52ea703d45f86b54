package forward

import (
	"iter"
	"math/bits"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
)

// sheets is how many matrices, with a generator in each lane, are pushed together. The weights of a wide
// layer come from memory, and take far longer to fetch than to multiply by one sheet.
const sheets = 8

// cone is one worker's coefficients for some generators. Only the values that those reach have a form, and
// only until their last reader.
type cone struct {
	*Zonotope
	form    []int32         // of each value; 0 for none, as all are between pushes
	forms   []form          // the first is a blank
	reached [][]graph.Value // for each step, the values that have a form
	sheets  [sheets]sheet

	due    [][]int32 // for each step, the sites that read a value with a form
	marks  []uint8   // of each site
	marked []int32

	ins, outs []cpu.Tap // with a form for each row
	weights   []float64
	gains     []generator // of reach, in this step
}

// form is where the coefficients of a value are. A maximum shares that of its winner.
type form struct {
	rows    [sheets]int32
	in      uint8 // a bit for each sheet in which it has a row
	expires int32 // the last step that reads it
}

type sheet struct {
	coefs     []float64
	rows      int32
	free      []int32
	ins, outs []cpu.Tap
	links     []cpu.Link
}

// The marks of a site.
const (
	isDue = 1 << iota
	isReached
)

func (z *Zonotope) newCone() *cone {
	steps := len(z.net.steps)
	return &cone{
		Zonotope: z, form: make([]int32, len(z.home)), forms: make([]form, 1), reached: make([][]graph.Value, steps),
		due: make([][]int32, steps), marks: make([]uint8, len(z.sites)),
	}
}

func eachSheet(set uint8) iter.Seq[int] {
	return func(yield func(int) bool) {
		for set != 0 && yield(bits.TrailingZeros8(set)) {
			set &= set - 1
		}
	}
}

// newRow returns a row of zeros. It may move the matrix.
func (s *sheet) newRow() (row int32) {
	if last := len(s.free) - 1; last >= 0 {
		row, s.free = s.free[last], s.free[:last]
	} else {
		row = s.rows
		s.rows++
	}
	if int(row)*lanes >= len(s.coefs) {
		larger := cpu.NewMatrices[float64](1, int(row)+int(row)/2+1024)[0]
		copy(larger, s.coefs)
		s.coefs = larger
	}
	*cpu.Row(s.coefs, row) = [lanes]float64{}
	return row
}

// formOf returns the form of a value of the step k, with a row in each of some sheets.
func (c *cone) formOf(k int, v graph.Value, in uint8) int32 {
	if c.form[v] == 0 {
		c.forms = append(c.forms, form{})
		c.assign(k, v, int32(len(c.forms)-1))
	}
	f := &c.forms[c.form[v]]
	for i := range eachSheet(in &^ f.in) {
		f.rows[i] = c.sheets[i].newRow()
	}
	f.in |= in
	return c.form[v]
}

// assign gives a value of the step k a form, and makes the readers of its site due.
func (c *cone) assign(k int, v graph.Value, id int32) {
	c.form[v] = id
	c.forms[id].expires = max(c.forms[id].expires, int32(c.lastReader[k]))
	c.reached[k] = append(c.reached[k], v)
	if !c.mark(c.home[v], isReached) {
		return
	}
	for _, reader := range c.sites[c.home[v]].readers {
		if c.mark(reader, isDue) {
			step := c.sites[reader].step
			c.due[step] = append(c.due[step], reader)
		}
	}
}

// mark reports whether the mark is new.
func (c *cone) mark(id int32, mark uint8) bool {
	if c.marks[id]&mark != 0 {
		return false
	}
	c.marks[id] |= mark
	c.marked = append(c.marked, id)
	return true
}

// release frees the forms of the steps that nothing after the step k reads.
func (c *cone) release(k int) {
	for j, values := range c.reached[:k+1] {
		if c.lastReader[j] != k {
			continue
		}
		for _, v := range values {
			if f := &c.forms[c.form[v]]; int(f.expires) == k {
				for i := range eachSheet(f.in) {
					c.sheets[i].free = append(c.sheets[i].free, f.rows[i])
				}
				f.in = 0
			}
			c.form[v] = 0
		}
		c.reached[j] = values[:0]
	}
}

// reset readies the cone for other generators, once every step is released.
func (c *cone) reset() {
	for _, id := range c.marked {
		c.marks[id] = 0
	}
	c.marked = c.marked[:0]
	c.forms = c.forms[:1]
	for i := range c.sheets {
		c.sheets[i].rows, c.sheets[i].free = 0, c.sheets[i].free[:0]
	}
}

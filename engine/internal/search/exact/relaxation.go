package exact

import (
	"math"
	"math/big"

	"deepmip/engine/internal/cert/record"
)

// relaxation is a system with each ReLU loosened to a triangle. Its columns are the live variables,
// each divided by its upper bound so that it lies in [0, 1].
type relaxation struct {
	*system
	columns []int       // the variable of each column
	column  map[int]int // the column of each variable
	rows    []row
}

// row is a constraint in terms of the columns.
type row struct {
	constraint
	exponent int // its room is measured in units of 2^exponent
	roofOf   int // the ReLU that it bounds from above, or -1
}

// atomWeight is how many bits more room an atom is given than another row. The multipliers then
// show what keeps the atoms from being refuted, rather than which triangles are thin.
const atomWeight = 10

func relaxed(s *system) *relaxation {
	r := &relaxation{system: s, columns: s.live(), column: map[int]int{}}
	for j, v := range r.columns {
		r.column[v] = j
	}
	for _, c := range s.constraints {
		r.addRow(c, -1)
	}
	for _, i := range r.columns {
		if v := &s.variables[i]; v.argument != nil {
			s.scratch.add(one, variableForm(i))
			s.scratch.add(minusOne, v.argument)
			r.addRow(constraint{form: s.scratch.take(), premise: v.line(-1, one)}, -1)
			s.scratch.add(minusOne, variableForm(i))
			s.scratch.add(v.slope, v.argument)
			s.scratch.addConstant(one, v.offset)
			r.addRow(constraint{form: s.scratch.take(), premise: v.line(1, v.slope)}, i)
		}
	}
	return r
}

func (r *relaxation) addRow(c constraint, roofOf int) {
	scaled := &form{c.constant, make([]term, len(c.terms))}
	for k, t := range c.terms {
		scaled.terms[k] = term{r.column[t.variable], times(t.coefficient, r.variables[t.variable].upper)}
	}
	exponent := r.exponent(c.form)
	if !c.atom {
		exponent -= atomWeight
	}
	c.form = scaled
	r.rows = append(r.rows, row{c, exponent, roofOf})
}

// exponent is the binary exponent of the most that one variable can change f. It is very low for a constant.
func (s *system) exponent(f *form) int {
	largest := math.MinInt32 / 2
	for _, t := range f.terms {
		largest = max(largest, t.coefficient.MantExp(nil)+s.variables[t.variable].upper.MantExp(nil)-1)
	}
	return largest
}

// rounded is the rows in floating point, each divided by 2^exponent.
func (r *relaxation) rounded() (a, b []float64) {
	a, b = make([]float64, len(r.rows)*len(r.columns)), make([]float64, len(r.rows))
	var scaled big.Float
	for i, row := range r.rows {
		b[i], _ = scaled.SetMantExp(row.constant, -row.exponent).Float64()
		for _, t := range row.terms {
			a[i*len(r.columns)+t.variable], _ = scaled.SetMantExp(t.coefficient, -row.exponent).Float64()
		}
	}
	return a, b
}

// refutedBy reports whether the rounded rows' multipliers y combine the exact rows into a
// constraint that fails everywhere.
func (r *relaxation) refutedBy(y []float64) bool {
	var combined constraint
	var sum []record.Multiple
	for i, row := range r.rows {
		if y[i] > 0 {
			weight := times(big.NewFloat(y[i]), powerOfTwo(-row.exponent))
			r.scratch.add(weight, row.form)
			combined.strict, sum = combined.strict || row.strict, append(sum, record.Multiple{Premise: row.premise, Weight: weight})
		}
	}
	combined.form = r.scratch.take()
	most := combined.constant
	for _, t := range combined.terms {
		most = plus(most, larger(t.coefficient, zero))
	}
	if combined.admits(most) {
		return false
	}
	r.recordSum(sum)
	return true
}

// weakest is the ReLU whose triangle matters most, given the multipliers y, which may be nil. It is
// the first if none seems to, and -1 if the system has none left.
func (r *relaxation) weakest(y []float64) int {
	relu, best := -1, -1.0
	for i, row := range r.rows {
		if row.roofOf < 0 {
			continue
		}
		var score float64
		if y != nil {
			gap, _ := new(big.Float).SetMantExp(r.variables[row.roofOf].offset, -row.exponent).Float64()
			score = y[i] * gap
		}
		if score > best {
			relu, best = row.roofOf, score
		}
	}
	return relu
}

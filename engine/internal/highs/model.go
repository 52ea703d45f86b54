package highs

import "math"

// Each y becomes a column in [-1, 1]. Each z is scaled to at most 1 in size and written as on - off,
// with both parts non-negative, and on stands for relu(z). Where S is negative the objective itself
// keeps on as small as it can be. Where S is positive a binary allows only one part to be above 0.

const (
	// tolerance is given to HiGHS for feasibility, integrality, optimality and the gap.
	tolerance = 1e-7
	// relativeMargin is the share of the objective's size that is added to every bound.
	relativeMargin = 10 * tolerance
	// largestCost lifts the objective well clear of the tolerance on reduced costs.
	largestCost = 128
	// smallestEntry is the least matrix entry that is passed on, as HiGHS ignores those near 10⁻⁹.
	smallestEntry = 1e-8
)

// model minimises cost·x subject to bounds on x and on the rows of a sparse matrix. The shallow
// problem's maximum, with its margin, is offset - unit·minimum.
type model struct {
	cost, lower, upper []float64
	integer            []int32 // 1 for a binary
	binaries           int

	rowLower, rowUpper []float64
	start, index       []int32 // row i has the entries from start[i] up to start[i+1]
	entry              []float64

	offset, unit float64
}

// encode reports false if p is empty or too badly scaled.
func encode(p Shallow) (*model, bool) {
	m := &model{start: []int32{0}}
	n := len(p.Lo)
	mid, radius := make([]float64, n), make([]float64, n)
	var terms float64
	for i, lo := range p.Lo {
		mid[i] = lo/2 + p.Hi[i]/2
		radius[i] = max(p.Hi[i]-mid[i], mid[i]-lo)
		if !(lo <= p.Hi[i] && finite(radius[i])) {
			return nil, false
		}
		var c float64
		if p.C != nil {
			c = p.C[i]
		}
		m.addColumn(c*radius[i], -1, 1)
		m.offset += c * mid[i]
		terms += math.Abs(c * mid[i])
	}
	m.offset += rounding(n) * terms
	for j := range p.B {
		if !m.addNeuron(p, j, mid, radius) {
			return nil, false
		}
	}
	m.scaleCost()
	return m, finite(m.offset) && len(m.cost) > 0 && len(m.entry) <= math.MaxInt32
}

// rounding bounds the relative error of a sum of n products.
func rounding(n int) float64 { return float64(n+4) * 0x1p-52 }

// smallestScale keeps underflow far below the margin.
const smallestScale = 0x1p-500

func (m *model) addNeuron(p Shallow, j int, mid, radius []float64) bool {
	weights := p.W[j*len(mid):][:len(mid)]
	centre, terms, swing := p.B[j], math.Abs(p.B[j]), 0.0
	for i, w := range weights {
		centre += w * mid[i]
		terms += math.Abs(w * mid[i])
		swing += math.Abs(w * radius[i])
	}
	size := max(math.Abs(centre)+swing, smallestScale)
	slack := rounding(len(mid)) * ((terms + swing) / size)
	lo, hi := max(p.L[j], centre-swing)/size-slack, min(p.U[j], centre+swing)/size+slack
	if !(slack < tolerance && lo <= hi) {
		return false
	}
	// The slack must not make a settled neuron need a binary.
	if p.L[j] >= 0 {
		lo = max(lo, 0)
	}
	if p.U[j] <= 0 {
		hi = min(hi, 0)
	}
	for i, w := range weights {
		if v := w * radius[i] / size; math.Abs(v) >= smallestEntry {
			m.addEntry(int32(i), v)
		} else {
			slack += math.Abs(v)
		}
	}
	on := m.addColumn(p.S[j]*size, max(lo, 0), max(hi, 0))
	off := m.addColumn(0, max(-hi, 0), max(-lo, 0))
	m.addEntry(on, -1)
	m.addEntry(off, 1)
	m.endRow(-centre/size-slack, -centre/size+slack)
	if p.S[j] > 0 && lo < 0 && hi > 0 {
		m.addSwitch(on, off, max(-lo, 100*tolerance), max(hi, 100*tolerance))
	}
	return true
}

// addSwitch adds a binary b, with on <= above·b and off <= below·(1-b).
func (m *model) addSwitch(on, off int32, below, above float64) {
	b := m.addColumn(0, 0, 1)
	m.integer[b] = 1
	m.binaries++
	m.addEntry(on, 1)
	m.addEntry(b, -above)
	m.endRow(math.Inf(-1), 0)
	m.addEntry(off, 1)
	m.addEntry(b, below)
	m.endRow(math.Inf(-1), below)
}

// addColumn adds a variable that gains the given amount in the shallow problem's objective.
func (m *model) addColumn(gain, lower, upper float64) int32 {
	m.cost, m.integer = append(m.cost, -gain), append(m.integer, 0)
	m.lower, m.upper = append(m.lower, lower), append(m.upper, upper)
	return int32(len(m.cost) - 1)
}

func (m *model) addEntry(column int32, v float64) {
	m.index, m.entry = append(m.index, column), append(m.entry, v)
}

func (m *model) endRow(lower, upper float64) {
	m.rowLower, m.rowUpper = append(m.rowLower, lower), append(m.rowUpper, upper)
	m.start = append(m.start, int32(len(m.entry)))
}

// scaleCost picks the objective's unit, and adds the margin to the offset.
func (m *model) scaleCost() {
	m.unit = smallestScale
	for i, c := range m.cost {
		if m.lower[i] == 0 && m.upper[i] == 0 && finite(c) {
			m.cost[i] = 0
		}
		m.unit = max(m.unit, math.Abs(m.cost[i])/largestCost)
	}
	var margin float64
	for i := range m.cost {
		m.cost[i] /= m.unit
		margin += relativeMargin*math.Abs(m.cost[i])*max(-m.lower[i], m.upper[i]) + tolerance*(1+m.upper[i]-m.lower[i])
	}
	m.offset += m.unit * margin
}

// dualBound is the lower bound that any multipliers of the rows give on a model without binaries.
// It is lowered by its own rounding error, so it does not depend on the solver's tolerances.
func (m *model) dualBound(multipliers []float64) float64 {
	reduced := append([]float64(nil), m.cost...)
	var bound, terms float64
	for i, y := range multipliers {
		bound += min(y*m.rowLower[i], y*m.rowUpper[i])
		terms += 8 * math.Abs(y) // a row's entries and bound add up to less, and no column exceeds 2
		for k := m.start[i]; k < m.start[i+1]; k++ {
			reduced[m.index[k]] -= y * m.entry[k]
		}
	}
	for i, d := range reduced {
		bound += min(d*m.lower[i], d*m.upper[i])
		terms += 2 * math.Abs(m.cost[i])
	}
	return bound - rounding(len(reduced)+2*len(multipliers))*terms
}

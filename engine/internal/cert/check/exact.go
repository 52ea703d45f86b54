package check

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Sums and products of floating-point numbers are whole multiples of powers of two, which a big.Float holds exactly
// if it is long enough.

// MaxBits limits both the binary digits of an exact number, and its exponent.
const MaxBits = 1 << 17

// constant stands for the number 1 among the values of an exactSum.
const constant graph.Value = -1

var one = big.NewFloat(1)

func newNumber() *big.Float { return new(big.Float).SetPrec(MaxBits) }

// dyadic reads a number of at least 0: an exponent of 2, and the bytes of a whole number.
func (r *reader) dyadic() *big.Float {
	exponent, digits := r.index(2*MaxBits), r.take(r.count(MaxBits/8))
	x := newNumber().SetInt(new(big.Int).SetBytes(r.data[digits.at:digits.end]))
	return x.SetMantExp(x, exponent>>1^-(exponent&1))
}

// exactSum is a linear combination of values that has not been rounded.
type exactSum struct {
	*worker
	*reader
	coefficients map[graph.Value]*big.Float
	byLayer      [][]graph.Value // those that have one, by layerOf
	widest, room int             // the bytes of the widest number so far, and those that have been counted for all

	factor, product, spare *big.Float // memory for add
}

// exactly bounds a sum from above. The function given makes that sum, and returns the values that are to stay in it.
func (w *worker) exactly(r *reader, build func(*exactSum) (kept []int)) (upper float64) {
	w.nested(r, func() {
		s := &exactSum{
			worker: w, reader: r, coefficients: map[graph.Value]*big.Float{constant: newNumber()}, byLayer: make([][]graph.Value, len(w.Layers)+1),
			factor: newNumber(), product: newNumber(), spare: newNumber(),
		}
		kept := build(s)
		for k := len(w.Layers); k >= 0; k-- {
			for _, v := range s.byLayer[k] {
				_, stays := slices.BinarySearch(kept, int(v))
				s.eliminate(v, stays)
			}
			w.poll(r)
		}
		var accuracy big.Accuracy
		if upper, accuracy = s.coefficients[constant].Float64(); accuracy == big.Below {
			upper = math.Nextafter(upper, inf)
		}
	})
	return upper
}

// eliminate replaces a value by what it reads. If it is to stay, or is not linear, it pays for its range instead.
func (s *exactSum) eliminate(v graph.Value, stays bool) {
	c, k := s.coefficients[v], int(s.layerOf[v])-1
	if c.Sign() == 0 {
		return
	}
	switch l := s.layer(v).(type) {
	case *graph.Affine:
		if !stays {
			s.substitute(c, l, int(v-s.Start(k)), s.rows()[k][v-s.Start(k)])
			return
		}
	case *graph.Apply:
		if z := l.In[v-s.Start(k)]; l.F.Kind == relax.ReLU {
			lambda := newNumber()
			if !stays && s.facts[z].hi > -s.facts[z].lo {
				lambda = c
			}
			s.replaceReLU(z, c, lambda)
			return
		}
	}
	s.add(constant, s.peak(c, s.facts[v].lo, s.facts[v].hi), 1)
}

// substitute adds c times the terms and the bias of a row, and pays for their errors.
func (s *exactSum) substitute(c *big.Float, l *graph.Affine, row int, runs []graph.Run) {
	magnitude := s.times(c, float64(c.Sign()))
	s.add(constant, c, l.Bias[row])
	s.add(constant, magnitude, l.BiasErrOf(row))
	for _, run := range runs {
		s.addTerms(c, run)
		for i := 0; l.WeightErr > 0 && i < len(run.Cols); i++ {
			term := &s.facts[run.Cols[i]]
			s.add(constant, s.times(magnitude, l.WeightErr), -min(term.lower(run.Weights[i]).at, term.lower(-run.Weights[i]).at))
		}
	}
}

// peak is the largest value of c times a number in a range, or nil if that is empty.
func (s *exactSum) peak(c *big.Float, lo, hi float64) *big.Float {
	if lo > hi {
		return nil
	}
	return s.times(c, [...]float64{lo, 0, hi}[1+c.Sign()])
}

func (s *exactSum) addTerms(c *big.Float, terms graph.Run) {
	for i, v := range terms.Cols {
		s.add(v, c, terms.Weights[i])
	}
}

// add adds c·x times a value.
func (s *exactSum) add(v graph.Value, c *big.Float, x float64) {
	if x == 0 || c.Sign() == 0 {
		return
	}
	total := s.coefficients[v]
	if total == nil {
		total, s.byLayer[s.layerOf[v]] = newNumber(), append(s.byLayer[s.layerOf[v]], v)
	}
	s.coefficients[v], s.spare = s.exact(s.spare.Add(total, s.multiply(s.product, c, x))), total
}

func (s *exactSum) times(c *big.Float, x float64) *big.Float { return s.multiply(newNumber(), c, x) }

func (s *exactSum) multiply(product, c *big.Float, x float64) *big.Float {
	if x-x != 0 {
		s.fail("an exact sum needs a range that is not finite")
	}
	return s.exact(product.Mul(c, s.factor.SetFloat64(x)))
}

// exact returns the result of an operation if that was exact and within the limits, and counts its memory.
func (s *exactSum) exact(x *big.Float) *big.Float {
	if exponent := x.MantExp(nil); x.Acc() != big.Exact || max(exponent, -exponent) > MaxBits {
		s.fail("a number has more than %d binary digits", MaxBits)
	}
	s.widest = max(s.widest, int(x.MinPrec())/8)
	if needed := len(s.coefficients) * (2*blockBytes + 2*s.widest); needed > s.room {
		s.hold(s.reader, 2*needed-s.room)
		s.room = 2 * needed
	}
	return x
}

package cases

import (
	"cmp"
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// An input that is declared Int has whole bounds. If it has few values it is a choice among them. Otherwise a
// proof takes it as real, and only a counterexample is made whole.

// mostWholeOptions is how many options all such inputs may have together.
const mostWholeOptions = 4096

// inward moves a bound to the nearest whole number that meets it.
func (b bound) inward() bound {
	exact := b.value.Rat()
	n := new(big.Int).Div(exact.Num(), exact.Denom()) // rounds down
	switch isWhole := exact.IsInt(); {
	case b.side.isUpper() && isWhole && b.strict:
		n.Sub(n, big.NewInt(1))
	case !b.side.isUpper() && (!isWhole || b.strict):
		n.Add(n, big.NewInt(1))
	}
	return bound{b.side, edge{value: vnnlib.NumberOf(new(big.Rat).SetInt(n)), set: true}}
}

// chooseIntegers makes choices of the whole inputs that have the fewest values.
func (b *builder) chooseIntegers() {
	if len(b.problem.Whole) == 0 {
		return
	}
	ends := func(i int) (lo, hi float64) {
		lo, hi = b.outer(sideOf(i, false)), b.outer(sideOf(i, true))
		if b.types != nil { // a bound may round to the next whole number
			return math.Floor(lo), math.Ceil(hi)
		}
		return math.Ceil(lo), math.Floor(hi)
	}
	count := func(i int) float64 { lo, hi := ends(i); return hi - lo + 1 }
	left := float64(mostWholeOptions)
	for _, i := range slices.SortedStableFunc(slices.Values(b.problem.Whole), func(i, j int) int { return cmp.Compare(count(i), count(j)) }) {
		const largest = 1 << 52
		lo, hi := ends(i)
		if n := count(i); !(n > 1 && n <= min(left, mostOptions) && max(-lo, hi) < largest) || !b.reserve([]int{i}) {
			continue
		}
		choice := engine.Choice{Inputs: []int{b.representative(i)}}
		for v := lo; v <= hi; v++ {
			choice.Options = append(choice.Options, engine.Option{Lower: []float64{v}, Upper: []float64{v}})
		}
		b.problem.Choices, left = append(b.problem.Choices, choice), left-count(i)
	}
	b.joinBits()
}

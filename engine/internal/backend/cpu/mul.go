package cpu

import "unsafe"

// Tap pairs a row of a matrix with an offset into the weights.
type Tap struct{ Row, W int32 }

// Mul adds w[out.W+in.W] times the row in.Row of src to the row out.Row of dst, for every out and
// in. Swapping the lists multiplies by the transpose, and shortening them drops neurons, so weights
// are never repacked. dst may be src if no row is in both lists.
func Mul[T Float](dst, src, w []T, outs, ins []Tap) {
	if level == Go || len(ins) == 0 {
		mulGo(dst, src, w, outs, ins, false)
		return
	}
	args := [...]unsafe.Pointer{pointer(dst), pointer(src), pointer(w), pointer(ins), pointer(ins[len(ins)-1:])}
	mulAsm(variant[T](), pointer(outs), len(outs), &args[0])
}

// longestRun is how many rows of float32 stay in the first cache, together with their weights.
const longestRun = 128

// Runs is the number of parts in which MulInRuns adds up that many terms.
func Runs(terms int) int { return max((terms+longestRun-1)/longestRun, 1) }

// MulInRuns is Mul for a list of ins that may be long. It adds to dst once for each run of them.
func MulInRuns[T Float](dst, src, w []T, outs, ins []Tap) {
	for runs := Runs(len(ins)); runs > 1; runs-- {
		length := len(ins) / runs
		Mul(dst, src, w, outs, ins[:length])
		ins = ins[length:]
	}
	Mul(dst, src, w, outs, ins)
}

// MulAbs is Mul with the magnitudes of the weights.
func MulAbs[T Float](dst, src, w []T, outs, ins []Tap) {
	if level == Go || len(ins) == 0 {
		mulGo(dst, src, w, outs, ins, true)
		return
	}
	args := [...]unsafe.Pointer{pointer(dst), pointer(src), pointer(w), pointer(ins), pointer(ins[len(ins)-1:])}
	mulAbsAsm(variant[T](), pointer(outs), len(outs), &args[0])
}

func mulGo[T Float](dst, src, w []T, outs, ins []Tap, magnitudes bool) {
	for _, out := range outs {
		row := Row(dst, out.Row)
		for lane := 0; lane < Lanes; lane += 8 { // eight sums stay in registers
			var s0, s1, s2, s3, s4, s5, s6, s7 T
			for _, in := range ins {
				c := w[out.W+in.W]
				if magnitudes {
					c = abs(c)
				}
				x := (*[8]T)(src[int(in.Row)*Lanes+lane:])
				s0, s1, s2, s3 = s0+c*x[0], s1+c*x[1], s2+c*x[2], s3+c*x[3]
				s4, s5, s6, s7 = s4+c*x[4], s5+c*x[5], s6+c*x[6], s7+c*x[7]
			}
			for i, s := range [...]T{s0, s1, s2, s3, s4, s5, s6, s7} {
				row[lane+i] += s
			}
		}
	}
}

// Peak keeps the multiply-add units as busy as they can be, for the benchmarks to compare with. It
// returns the number of float32 operations done, which is 0 without assembly.
func Peak() (operations int) {
	const rounds = 10000
	if level != Go {
		peakAsm(variant[float32](), nil, rounds, nil)
	}
	return rounds * 2 * [...]int{NEON: 24 * 4, AVX2: 12 * 8, AVX512: 16 * 16}[level]
}

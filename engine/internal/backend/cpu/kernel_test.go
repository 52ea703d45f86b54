package cpu

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mat"
)

func eachLevel(t *testing.T, test func(t *testing.T)) {
	defer func(was Level) { level = was }(level)
	for _, level = range supported() {
		t.Run(fmt.Sprint("level", level), test)
	}
}

func random[T Float](r *rand.Rand, n int, special bool) []T {
	s := make([]T, n)
	for i := range s {
		s[i] = T(r.NormFloat64())
		if special && r.IntN(12) == 0 {
			s[i] = T([]float64{0, 1, math.NaN(), math.Inf(1), math.Inf(-1), 1e-40}[r.IntN(6)])
		}
	}
	return s
}

// call runs a kernel on seeded arguments, and returns all of them afterwards. The rows that are not
// listed serve as sentinels.
func call[T Float](kernel any, seed uint64) (after []T) {
	const rows = 12
	r, f := rand.New(rand.NewPCG(seed, 0)), reflect.ValueOf(kernel)
	var args []reflect.Value
	var results [][]T
	for i := range f.Type().NumIn() {
		numbers := random[T](r, rows*Lanes+1, true)[1:] // unaligned
		results = append(results, numbers)
		for _, arg := range []any{
			[]int32{7, 1, 2, 10, 4}[:seed%6], []Link{{7, 1, 2}, {8, 2, 2}, {7, 3, 1}}[:seed%4],
			numbers, (*[Lanes]T)(numbers), numbers[0],
		} {
			if reflect.TypeOf(arg) == f.Type().In(i) {
				args = append(args, reflect.ValueOf(arg))
			}
		}
	}
	f.Call(args)
	return slices.Concat(results...)
}

func same[T Float](a, b T) bool { return a == b || math.IsNaN(float64(a)) && math.IsNaN(float64(b)) }

func testTwins[T Float](t *testing.T) {
	for name, kernel := range generated[T]() {
		for seed := range uint64(12) {
			got, was := call[T](kernel, seed), level
			level = Go
			want := call[T](kernel, seed)
			level = was
			if !slices.EqualFunc(got, want, same) {
				t.Errorf("%s differs from its twin with seed %d", name, seed)
			}
		}
	}
}

func TestAssemblyEqualsGo(t *testing.T) {
	eachLevel(t, testTwins[float32])
	eachLevel(t, testTwins[float64])
}

// taps lists n rows from first on, with weights stride apart.
func taps(first, n, stride int) []Tap {
	list := make([]Tap, n)
	for i := range list {
		list[i] = Tap{int32(first + i), int32(i * stride)}
	}
	return list
}

func dense[T Float](rows, cols int, s []T, f func(float64) float64) *mat.Dense {
	m := mat.NewDense(rows, cols, nil)
	m.Apply(func(i, j int, _ float64) float64 { return f(float64(s[i*cols+j])) }, m)
	return m
}

func testMul[T Float](t *testing.T) {
	unit, signed := 0x1p-53, func(x float64) float64 { return x }
	if Single[T]() {
		unit = 0x1p-24
	}
	r := rand.New(rand.NewPCG(1, 2))
	for m := 1; m <= 19; m++ {
		for _, n := range []int{1, 2, 7, 33, 129, 301} {
			for i, mul := range []func(dst, src, w []T, outs, ins []Tap){Mul[T], MulAbs[T], MulInRuns[T]} {
				w, src, before := random[T](r, m*n, false), random[T](r, n*Lanes, false), random[T](r, (m+2)*Lanes, false)
				dst := slices.Clone(before)
				mul(dst, src, w, taps(1, m, n), taps(0, n, 1))
				var want, size mat.Dense
				want.Mul(dense(m, n, w, []func(float64) float64{signed, math.Abs, signed}[i]), dense(n, Lanes, src, signed))
				size.Mul(dense(m, n, w, math.Abs), dense(n, Lanes, src, math.Abs))
				for j, got := range dst {
					exact, allowed := float64(before[j]), 0.0
					if row := j/Lanes - 1; row >= 0 && row < m {
						allowed = 2 * float64(n+1) * unit * (size.At(row, j%Lanes) + math.Abs(exact))
						exact += want.At(row, j%Lanes)
					}
					if !(math.Abs(float64(got)-exact) <= allowed) {
						t.Fatalf("kernel %d, %d×%d: element %d is %v, not %v", i, m, n, j, got, exact)
					}
				}
			}
		}
	}
}

func TestMulAgreesWithGonum(t *testing.T) {
	eachLevel(t, testMul[float32])
	eachLevel(t, testMul[float64])
}

// testMulTwin compares to the bit, which needs a compiler that fuses the twin's multiply-adds.
func testMulTwin[T Float](t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for m := range 20 {
		for i, mul := range []func(dst, src, w []T, outs, ins []Tap){Mul[T], MulAbs[T]} {
			n := 1 + r.IntN(9)
			w, src, got := random[T](r, m*n, m%2 == 0), random[T](r, n*Lanes, false), random[T](r, (m+2)*Lanes, false)
			want := slices.Clone(got)
			mul(got, src, w, taps(1, m, n), taps(0, n, 1))
			mulGo(want, src, w, taps(1, m, n), taps(0, n, 1), i == 1)
			if !slices.EqualFunc(got, want, same) {
				t.Errorf("kernel %d differs from its twin on %d×%d", i, m, n)
			}
		}
	}
}

func TestMulEqualsGo(t *testing.T) {
	if runtime.GOARCH != "arm64" {
		t.Skip("the twin rounds twice here")
	}
	eachLevel(t, testMulTwin[float32])
	eachLevel(t, testMulTwin[float64])
}

func TestPeakRuns(t *testing.T) {
	eachLevel(t, func(t *testing.T) {
		if operations := Peak(); (operations > 0) != (level != Go) {
			t.Errorf("got %d operations", operations)
		}
	})
}

func TestMulAddsToARepeatedRow(t *testing.T) {
	eachLevel(t, func(t *testing.T) {
		v := NewMatrices[float32](1, 2)[0]
		Set([]int32{0}, v, 1)
		Mul(v, v, []float32{2, 3}, []Tap{{1, 0}, {1, 1}}, []Tap{{0, 0}})
		if got := Row(v, 1)[Lanes-1]; got != 5 {
			t.Errorf("got %v, want 5", got)
		}
	})
}

// BenchmarkMul multiplies 200×200 by 200×784, and counts the lanes that pad 784 as waste.
func BenchmarkMul(b *testing.B) {
	const n, columns = 200, 784
	r := rand.New(rand.NewPCG(1, 2))
	w, outs, ins := random[float32](r, n*n, false), taps(n, n, n), taps(0, n, 1)
	groups := NewMatrices[float32]((columns+Lanes-1)/Lanes, 2*n)
	for _, v := range groups {
		copy(v, random[float32](r, n*Lanes, false))
	}
	for b.Loop() {
		for _, v := range groups {
			clear(v[n*Lanes:])
			Mul(v, v, w, outs, ins)
		}
	}
	b.ReportMetric(2*n*n*columns*float64(b.N)/b.Elapsed().Seconds()/1e9, "GFLOP/s")
}

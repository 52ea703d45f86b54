package opencl

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// The allowance for rounding assumes this much of a device, and the self-test checks it on some thousand operands:
//
//   - A sum and a product are rounded to the nearest float32, and sums are taken in the order in which they are written.
//   - A product and a sum are fused only where the source allows it.
//   - Infinities and NaNs arise and spread as IEEE 754 says, and a comparison with a NaN fails.
//
// Subnormal numbers may be flushed to 0. Quotients and roots only choose relaxations, so they need only be close.

const arithmeticSource = `
#pragma OPENCL FP_CONTRACT OFF
float contracted(float a, float b, float c) {
	#pragma OPENCL FP_CONTRACT ON
	return a * b + c;
}
kernel void arithmetic(global const float *operands, global float *results) {
	size_t i = get_global_id(0);
	float a = operands[3 * i], b = operands[3 * i + 1], c = operands[3 * i + 2];
	global float *r = results + 9 * i;
	r[0] = a + b;
	r[1] = a * b;
	r[2] = (a + b) - b;
	r[3] = a * b + c;
	r[4] = contracted(a, b, c);
	r[5] = a < b ? a : b;
	r[6] = isfinite(a) ? 1.0f : 0.0f;
	r[7] = a / b;
	r[8] = rsqrt(fabs(a));
}`

// operation is one result of that kernel.
type operation struct {
	name      string
	allowed   func(a, b, c float32) []float32
	tolerance float64 // relative
}

var operations = []operation{
	{"a + b", func(a, b, _ float32) []float32 { return []float32{a + b} }, 0},
	{"a * b", func(a, b, _ float32) []float32 { return []float32{a * b} }, 0},
	{"(a + b) - b", func(a, b, _ float32) []float32 { return []float32{(a + b) - b} }, 0},
	{"a * b + c", func(a, b, c float32) []float32 { return []float32{float32(a*b) + c} }, 0},
	{"a * b + c, which may be fused,", func(a, b, c float32) []float32 {
		return []float32{float32(a*b) + c, float32(float64(a)*float64(b) + float64(c))}
	}, 0},
	{"a < b ? a : b", func(a, b, _ float32) []float32 { return []float32{choose(a < b, a, b)} }, 0},
	{"isfinite(a)", func(a, _, _ float32) []float32 { return []float32{choose(a-a == 0, 1, 0)} }, 0},
	{"a / b", func(a, b, _ float32) []float32 { return []float32{a / b} }, 0x1p-21},
	{"rsqrt(|a|)", func(a, _, _ float32) []float32 { return []float32{float32(1 / math.Sqrt(math.Abs(float64(a))))} }, 0.01},
}

func choose(first bool, a, b float32) float32 {
	if first {
		return a
	}
	return b
}

// operands returns triples of special numbers and ties, and then random ones, half of which nearly cancel. None of
// the results is subnormal.
func operands() (all [][3]float32) {
	inf := float32(math.Inf(1))
	special := []float32{0, 1, -1, 1 + 0x1p-23, 0x1p-24, -0x3p-24, 0x1p90, inf, -inf, float32(math.NaN())}
	for _, a := range special {
		for _, b := range special {
			all = append(all, [3]float32{a, b, 0})
		}
	}
	r := rand.New(rand.NewPCG(1, 1))
	draw := func() float32 { return float32(math.Ldexp(r.NormFloat64(), r.IntN(24)-12)) }
	for len(all) < 32*Group {
		a, b := draw(), draw()
		all = append(all, [3]float32{a, b, choose(r.IntN(2) == 0, -a*b, draw())})
	}
	return all
}

// testArithmetic runs a source like arithmeticSource, and reports the first result that is not allowed.
func (d *Device) testArithmetic(source string) error {
	p, err := d.Build(source)
	if err != nil {
		return err
	}
	defer p.Close()
	q, triples := p.NewQueue(), operands()
	defer q.Close()
	var words []uint32
	for _, t := range triples {
		words = append(words, math.Float32bits(t[0]), math.Float32bits(t[1]), math.Float32bits(t[2]))
	}
	var in, out Buffer
	results := make([]uint32, len(operations)*len(triples))
	q.Write(&in, words)
	q.Reserve(&out, len(results))
	q.Launch("arithmetic", len(triples), 1, &in, &out)
	if q.Read(&out, results); q.Err() != nil {
		return q.Err()
	}
	for i, word := range results {
		t, op, got := triples[i/len(operations)], operations[i%len(operations)], math.Float32frombits(word)
		if !op.allows(t, got) {
			return fmt.Errorf("the device's arithmetic is unfit for proofs: %s is %g for a, b, c = %g", op.name, got, t)
		}
	}
	return nil
}

func (op operation) allows(t [3]float32, result float32) bool {
	got := float64(result)
	for _, allowed := range op.allowed(t[0], t[1], t[2]) {
		want := float64(allowed)
		if got == want || math.IsNaN(got) && math.IsNaN(want) || math.Abs(got/want-1) < op.tolerance {
			return true
		}
	}
	return false
}

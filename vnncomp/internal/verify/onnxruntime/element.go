//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"math"
	"unsafe"

	"deepmip/vnncomp/internal/common/half"
)

// elementType is ONNX's code for the type of a tensor's elements.
type elementType int32

// codec moves numbers into and out of a tensor's memory.
type codec interface {
	write(data unsafe.Pointer, values []float64)
	read(data unsafe.Pointer, n int) []float64
}

// codecFor returns nil for a type that does not hold real numbers.
func codecFor(element elementType) codec {
	switch element {
	case 1:
		return plain[float32]{}
	case 2, 9: // a bool is a byte
		return plain[uint8]{}
	case 3:
		return plain[int8]{}
	case 4:
		return plain[uint16]{}
	case 5:
		return plain[int16]{}
	case 6:
		return plain[int32]{}
	case 7:
		return plain[int64]{}
	case 10:
		return short{half.Bits, half.FromBits}
	case 11:
		return plain[float64]{}
	case 12:
		return plain[uint32]{}
	case 13:
		return plain[uint64]{}
	case 16:
		return short{bfloat16Bits, bfloat16FromBits}
	}
	return nil
}

type number interface {
	float32 | float64 | int8 | int16 | int32 | int64 | uint8 | uint16 | uint32 | uint64
}

// plain is the codec of a type that Go has too.
type plain[T number] struct{}

func (plain[T]) write(data unsafe.Pointer, values []float64) {
	elements := unsafe.Slice((*T)(data), len(values))
	for i, v := range values {
		elements[i] = T(v)
	}
}

func (plain[T]) read(data unsafe.Pointer, n int) []float64 {
	values := make([]float64, n)
	for i, element := range unsafe.Slice((*T)(data), n) {
		values[i] = float64(element)
	}
	return values
}

// short is the codec of a floating-point type of 16 bits.
type short struct {
	encode func(float64) uint16
	decode func(uint16) float64
}

func (s short) write(data unsafe.Pointer, values []float64) {
	elements := unsafe.Slice((*uint16)(data), len(values))
	for i, v := range values {
		elements[i] = s.encode(v)
	}
}

func (s short) read(data unsafe.Pointer, n int) []float64 {
	values := make([]float64, n)
	for i, element := range unsafe.Slice((*uint16)(data), n) {
		values[i] = s.decode(element)
	}
	return values
}

// bfloat16Bits keeps the upper half of a float32, rounded to even.
func bfloat16Bits(v float64) uint16 {
	bits := math.Float32bits(float32(v))
	return uint16((bits + 0x7fff + bits>>16&1) >> 16)
}

func bfloat16FromBits(bits uint16) float64 { return float64(math.Float32frombits(uint32(bits) << 16)) }

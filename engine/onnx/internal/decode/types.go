package decode

import (
	"fmt"
	"math"
)

// Type is an element type, numbered as in ONNX.
type Type int64

// The element types. All but String can be read.
const (
	Undefined Type = 0
	Float32   Type = 1
	Uint8     Type = 2
	Int8      Type = 3
	Uint16    Type = 4
	Int16     Type = 5
	Int32     Type = 6
	Int64     Type = 7
	String    Type = 8
	Bool      Type = 9
	Float16   Type = 10
	Float64   Type = 11
	Uint32    Type = 12
	Uint64    Type = 13
	BFloat16  Type = 16
	Uint4     Type = 21
	Int4      Type = 22
	Uint2     Type = 25
	Int2      Type = 26
)

var types = [...]struct {
	name  string
	bytes int
}{
	Float32: {"float32", 4}, Float64: {"float64", 8}, Float16: {"float16", 2}, BFloat16: {"bfloat16", 2},
	Int8: {"int8", 1}, Int16: {"int16", 2}, Int32: {"int32", 4}, Int64: {"int64", 8},
	Uint8: {"uint8", 1}, Uint16: {"uint16", 2}, Uint32: {"uint32", 4}, Uint64: {"uint64", 8},
	Bool: {"bool", 1}, Int4: {"int4", 1}, Uint4: {"uint4", 1}, Int2: {"int2", 1}, Uint2: {"uint2", 1},
}

// Size is the number of bytes in an element once it is unpacked, or 0 for a type that cannot be read.
func (t Type) Size() int {
	if t < 0 || int(t) >= len(types) {
		return 0
	}
	return types[t].bytes
}

// IsFloat reports whether t is a floating-point type.
func (t Type) IsFloat() bool { return t == Float32 || t == Float64 || t == Float16 || t == BFloat16 }

// IsUnsigned reports whether t has no negative values.
func (t Type) IsUnsigned() bool {
	return t == Bool || t == Uint8 || t == Uint16 || t == Uint32 || t == Uint64 || t == Uint4 || t == Uint2
}

// Bits is the width of an element.
func (t Type) Bits() int {
	switch t {
	case Bool:
		return 1
	case Int2, Uint2:
		return 2
	case Int4, Uint4:
		return 4
	}
	return 8 * t.Size()
}

// Limits is the least and the greatest value of an integer type. Those of 64 bits are rounded.
func (t Type) Limits() (least, most float64) {
	values := math.Ldexp(1, t.Bits())
	if t.IsUnsigned() {
		return 0, values - 1
	}
	return -values / 2, values/2 - 1
}

func (t Type) String() string {
	if t == String {
		return "string"
	}
	if t.Size() == 0 {
		return fmt.Sprintf("number %d", int64(t))
	}
	return types[t].name
}

package decode

import "fmt"

// Type is an element type, numbered as in ONNX.
type Type int64

// The element types that can be read.
const (
	Undefined Type = 0
	Float32   Type = 1
	Uint8     Type = 2
	Int8      Type = 3
	Uint16    Type = 4
	Int16     Type = 5
	Int32     Type = 6
	Int64     Type = 7
	Bool      Type = 9
	Float16   Type = 10
	Float64   Type = 11
	Uint32    Type = 12
	Uint64    Type = 13
	BFloat16  Type = 16
)

var types = [...]struct {
	name  string
	bytes int
}{
	Float32: {"float32", 4}, Float64: {"float64", 8}, Float16: {"float16", 2}, BFloat16: {"bfloat16", 2},
	Int8: {"int8", 1}, Int16: {"int16", 2}, Int32: {"int32", 4}, Int64: {"int64", 8},
	Uint8: {"uint8", 1}, Uint16: {"uint16", 2}, Uint32: {"uint32", 4}, Uint64: {"uint64", 8},
	Bool: {"bool", 1},
}

// Size is the number of bytes in an element, or 0 for a type that cannot be read.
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
	return t == Bool || t == Uint8 || t == Uint16 || t == Uint32 || t == Uint64
}

func (t Type) String() string {
	if t.Size() == 0 {
		return fmt.Sprintf("number %d", int64(t))
	}
	return types[t].name
}

// Package npy reads and writes arrays of numbers or text in NumPy's format.
//
// An array keeps the file's bytes and decodes an element on demand, so a data set of pictures
// takes a byte for each pixel. Arrays of Python objects are refused: they are pickled programs.
package npy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Magic is how a file starts.
const Magic = "\x93NUMPY"

var (
	errCutShort = errors.New("the array is cut short")
	errHeader   = errors.New("the array's header is damaged")
)

// Array is a parsed file. Its elements are numbered in row-major order.
type Array struct {
	Shape []int

	kind        byte // NumPy's letter: b, i, u, f, S or U
	size        int  // bytes in an element
	order       binary.ByteOrder
	columnMajor bool
	data        []byte
}

// Parse reads a file's bytes, which the array keeps.
func Parse(file []byte) (*Array, error) {
	header, data, err := cutHeader(file)
	if err != nil {
		return nil, err
	}
	a := &Array{data: data, columnMajor: field(header, "fortran_order", `(True)`) != ""}
	if err := a.setType(field(header, "descr", `['"]([^'"]*)`)); err != nil {
		return nil, err
	}
	shape := field(header, "shape", `(\([^)]*\))`)
	if shape == "" {
		return nil, errHeader
	}
	needed := a.size
	for _, text := range strings.FieldsFunc(shape, func(r rune) bool { return strings.ContainsRune("(), L", r) }) {
		length, err := strconv.Atoi(text)
		switch {
		case err != nil || length < 0:
			return nil, errHeader
		case length == 0:
			return nil, fmt.Errorf("the array is empty: its shape is %s", shape)
		case length > len(data)/needed:
			return nil, errCutShort
		}
		needed *= length
		a.Shape = append(a.Shape, length)
	}
	switch {
	case needed > len(data):
		return nil, errCutShort
	case bytes.HasPrefix(data[needed:], []byte(Magic)):
		return nil, errors.New("the file holds several arrays, one after another: save them with numpy.savez")
	}
	a.data = data[:needed]
	return a, nil
}

func cutHeader(file []byte) (header string, data []byte, err error) {
	rest, ok := bytes.CutPrefix(file, []byte(Magic))
	if !ok {
		return "", nil, errors.New("this is not a NumPy array")
	}
	if len(rest) < 6 {
		return "", nil, errCutShort
	}
	var length uint32
	switch version := rest[0]; version {
	case 1:
		length = uint32(binary.LittleEndian.Uint16(rest[2:]))
		rest = rest[4:]
	case 2, 3:
		length = binary.LittleEndian.Uint32(rest[2:])
		rest = rest[6:]
	default:
		return "", nil, fmt.Errorf("version %d of NumPy's format is not supported", version)
	}
	if uint64(length) > uint64(len(rest)) {
		return "", nil, errCutShort
	}
	return string(rest[:length]), rest[length:], nil
}

// field finds a value in the header, which is a Python dictionary.
func field(header, key, pattern string) string {
	match := regexp.MustCompile(`['"]` + key + `['"]\s*:\s*` + pattern).FindStringSubmatch(header)
	if match == nil {
		return ""
	}
	return match[1]
}

func (a *Array) setType(descr string) error {
	if len(descr) < 2 {
		return errors.New("the array has named fields: save a plain array of numbers")
	}
	a.order = binary.LittleEndian
	if descr[0] == '>' {
		a.order = binary.BigEndian
	}
	a.kind = descr[1]
	size, _ := strconv.ParseUint(descr[2:], 10, 16) // 0 is refused below
	a.size = int(size)
	switch descr[1:] {
	case "b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8":
		return nil
	case "O":
		return errors.New("the array holds pickled Python objects: save it with astype(float), or astype(str) for labels")
	}
	if !a.IsText() || a.size == 0 {
		return fmt.Errorf("the element type %q is not supported", descr)
	}
	if a.kind == 'U' {
		a.size *= 4
	}
	return nil
}

// Len is the number of elements.
func (a *Array) Len() int { return len(a.data) / a.size }

// IsText reports whether the elements are strings, which only Text can read.
func (a *Array) IsText() bool { return a.kind == 'S' || a.kind == 'U' }

func (a *Array) element(i int) []byte {
	if a.columnMajor {
		stored := 0
		for axis := len(a.Shape) - 1; axis >= 0; axis-- {
			stored = stored*a.Shape[axis] + i%a.Shape[axis]
			i /= a.Shape[axis]
		}
		i = stored
	}
	return a.data[i*a.size:][:a.size]
}

// Number returns element i of an array that is not text.
func (a *Array) Number(i int) float64 {
	element := a.element(i)
	var bits uint64
	switch a.size {
	case 1:
		bits = uint64(element[0])
	case 2:
		bits = uint64(a.order.Uint16(element))
	case 4:
		bits = uint64(a.order.Uint32(element))
	default:
		bits = a.order.Uint64(element)
	}
	switch {
	case a.kind == 'i':
		unused := 64 - 8*a.size
		return float64(int64(bits<<unused) >> unused)
	case a.kind != 'f':
		return float64(bits)
	case a.size == 2:
		return half(uint32(bits))
	case a.size == 4:
		return float64(math.Float32frombits(uint32(bits)))
	}
	return math.Float64frombits(bits)
}

// half decodes a float16. A finite one has the bits of a float32 that is 2^112 times smaller.
func half(bits uint32) float64 {
	wide := bits&0x8000<<16 | bits&0x7fff<<13
	if bits&0x7c00 == 0x7c00 {
		wide |= 0x7f800000 // infinite, or not a number
	}
	return float64(math.Float32frombits(wide)) * 0x1p112
}

// Text returns element i. A number is written so that it reads back as the same float64.
func (a *Array) Text(i int) string {
	switch a.kind {
	case 'S':
		return strings.TrimRight(string(a.element(i)), "\x00")
	case 'U':
		var text strings.Builder
		for rest := a.element(i); len(rest) > 0; rest = rest[4:] {
			text.WriteRune(rune(a.order.Uint32(rest)))
		}
		return strings.TrimRight(text.String(), "\x00")
	}
	return strconv.FormatFloat(a.Number(i), 'g', -1, 64)
}

// Encode returns the file of an array whose type is "float32", "integer" or, otherwise, float64.
func Encode(elementType string, shape []int, values []float64) []byte {
	var data []byte
	descr := "<f8"
	for _, v := range values {
		switch elementType {
		case "float32":
			descr = "<f4"
			data = binary.LittleEndian.AppendUint32(data, math.Float32bits(float32(v)))
		case "integer":
			descr = "<i8"
			data = binary.LittleEndian.AppendUint64(data, uint64(int64(v)))
		default:
			data = binary.LittleEndian.AppendUint64(data, math.Float64bits(v))
		}
	}
	var lengths strings.Builder
	for _, length := range shape {
		fmt.Fprintf(&lengths, "%d,", length)
	}
	header := fmt.Sprintf("{'descr': '%s', 'fortran_order': False, 'shape': (%s)}", descr, &lengths)
	const prefix, alignment = len(Magic) + 4, 64
	header += strings.Repeat(" ", alignment-1-(prefix+len(header))%alignment) + "\n"
	file := binary.LittleEndian.AppendUint16([]byte(Magic+"\x01\x00"), uint16(len(header)))
	file = append(file, header...)
	return append(file, data...)
}

// Package npy reads and writes arrays of numbers or text in NumPy's format.
//
// A file is read a block of rows at a time, so that a data set of any length takes little memory.
// Arrays of Python objects are refused: they are pickled programs.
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

	"deepmip/vnncomp/internal/common/half"
)

// Magic is how a file starts.
const Magic = "\x93NUMPY"

var (
	errCutShort = errors.New("the array is cut short")
	errHeader   = errors.New("the array's header is damaged")
)

// Array is an array in memory, or a part of a File. Its elements are numbered in row-major order.
type Array struct {
	Header
	data []byte
}

// Header is what a file says about its array.
type Header struct {
	Shape []int

	kind        byte // NumPy's letter: b, i, u, f, S or U
	size        int  // bytes in an element
	order       binary.ByteOrder
	columnMajor bool
}

// Parse reads a whole file.
func Parse(data []byte) (*Array, error) {
	file, err := Open(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	if file.Len()*file.size > len(data) {
		return nil, errCutShort
	}
	array := new(Array)
	return array, file.readRows(array, 0, file.Rows())
}

func parseHeader(text string) (Header, error) {
	h := Header{columnMajor: field(text, "fortran_order", `(True)`) != ""}
	if err := h.setType(field(text, "descr", `['"]([^'"]*)`)); err != nil {
		return h, err
	}
	shape := field(text, "shape", `(\([^)]*\))`)
	if shape == "" {
		return h, errHeader
	}
	needed := h.size
	for _, text := range strings.FieldsFunc(shape, func(r rune) bool { return strings.ContainsRune("(), L", r) }) {
		length, err := strconv.Atoi(text)
		switch {
		case err != nil || length < 0:
			return h, errHeader
		case length == 0:
			return h, fmt.Errorf("the array is empty: its shape is %s", shape)
		case length > math.MaxInt/2/needed: // no file is that long
			return h, errCutShort
		}
		needed *= length
		h.Shape = append(h.Shape, length)
	}
	return h, nil
}

// field finds a value in the header, which is a Python dictionary.
func field(header, key, pattern string) string {
	match := regexp.MustCompile(`['"]` + key + `['"]\s*:\s*` + pattern).FindStringSubmatch(header)
	if match == nil {
		return ""
	}
	return match[1]
}

func (h *Header) setType(descr string) error {
	if len(descr) < 2 {
		return errors.New("the array has named fields: save a plain array of numbers")
	}
	h.order = binary.LittleEndian
	if descr[0] == '>' {
		h.order = binary.BigEndian
	}
	h.kind = descr[1]
	size, _ := strconv.ParseUint(descr[2:], 10, 16) // 0 is refused below
	h.size = int(size)
	switch descr[1:] {
	case "b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8":
		return nil
	case "O":
		return errors.New("the array holds pickled Python objects: save it with astype(float), or astype(str) for labels")
	}
	if !h.IsText() || h.size == 0 {
		return fmt.Errorf("the element type %q is not supported", descr)
	}
	if h.kind == 'U' {
		h.size *= 4
	}
	return nil
}

// Len is the number of elements.
func (h *Header) Len() int {
	count := 1
	for _, length := range h.Shape {
		count *= length
	}
	return count
}

// Rows is the length of the first axis. A scalar has one row.
func (h *Header) Rows() int {
	if len(h.Shape) == 0 {
		return 1
	}
	return h.Shape[0]
}

// IsText reports whether the elements are strings, which only Text can read.
func (h *Header) IsText() bool { return h.kind == 'S' || h.kind == 'U' }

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
		return half.FromBits(uint16(bits))
	case a.size == 4:
		return float64(math.Float32frombits(uint32(bits)))
	}
	return math.Float64frombits(bits)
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

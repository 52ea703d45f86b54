package decode

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/x448/float16"
)

// Tensor is a stored constant, still in the bytes of its file.
type Tensor struct {
	Name  string
	Type  Type
	Shape []int
	raw   []byte // little-endian elements in row-major order
}

func (m *Model) parseTensor(data []byte) (*Tensor, error) {
	const (
		dimsField, typeField, segmentField, tensorNameField, rawField = 1, 2, 3, 8, 9
		floatField, int32Field, int64Field, doubleField, uint64Field  = 4, 5, 7, 10, 11
		externalField, locationField                                  = 13, 14
	)
	t := &Tensor{}
	var integers []byte
	var external bool
	var place location
	err := walk(data, func(f field) error {
		switch f.id {
		case dimsField:
			return varints(f.bytes, t.addAxis)
		case typeField:
			t.Type = Type(f.number)
		case segmentField:
			return Unsupported("a tensor stored in segments")
		case tensorNameField:
			t.Name = string(f.bytes)
		case rawField, floatField, doubleField:
			return m.extend(&t.raw, f.bytes)
		case int32Field, int64Field, uint64Field:
			return m.extend(&integers, f.bytes)
		case externalField:
			return place.set(f.bytes)
		case locationField:
			external = f.number != 0
		}
		return nil
	})
	if err == nil {
		err = m.Budget.Spend(2, len(integers), max(t.Type.Size(), 4))
	}
	if err == nil {
		err = varints(integers, t.addInteger)
	}
	if err == nil && external {
		t.raw, err = m.readExternal(place)
	}
	if err == nil && t.Type != Bool && t.Type.Bits()%8 != 0 {
		err = m.widen(t)
	}
	if err == nil {
		err = t.checkSize()
	}
	if err != nil {
		return nil, fmt.Errorf("tensor %q: %w", t.Name, err)
	}
	return t, nil
}

// extend joins the pieces of a repeated field. The usual single piece is not copied.
func (m *Model) extend(joined *[]byte, piece []byte) error {
	if len(*joined) == 0 {
		*joined = slices.Clip(piece)
		return nil
	}
	copied := len(piece)
	if len(*joined) == cap(*joined) {
		copied += len(*joined)
	}
	if err := m.Budget.Spend(2, copied); err != nil {
		return err
	}
	*joined = append(*joined, piece...)
	return nil
}

func (t *Tensor) addAxis(length uint64) error {
	if len(t.Shape) == MaxRank {
		return fmt.Errorf("it is over the limit of %d axes", MaxRank)
	}
	t.Shape = append(t.Shape, int(length))
	return nil
}

func (t *Tensor) addInteger(v uint64) error {
	var element [8]byte
	binary.LittleEndian.PutUint64(element[:], v)
	t.raw = append(t.raw, element[:t.Type.Size()]...)
	return nil
}

// widen gives a byte of its own to each element of a type that packs several into one.
func (m *Model) widen(t *Tensor) error {
	n, err := Count(t.Shape, MaxElements)
	if err != nil {
		return err
	}
	bits := t.Type.Bits()
	if need := (n*bits + 7) / 8; need != len(t.raw) {
		return fmt.Errorf("shape %v of %v needs %d bytes, but %d are stored", t.Shape, t.Type, need, len(t.raw))
	}
	if err := m.Budget.Spend(1, n); err != nil {
		return err
	}
	wide := make([]byte, n)
	for i := range wide {
		top := t.raw[i*bits/8] << (8 - bits - i*bits%8)
		if t.Type.IsUnsigned() {
			wide[i] = top >> (8 - bits)
		} else {
			wide[i] = byte(int8(top) >> (8 - bits))
		}
	}
	t.raw = wide
	return nil
}

func (t *Tensor) checkSize() error {
	n, err := Count(t.Shape, MaxElements)
	if size := t.Type.Size(); err == nil && size != 0 && n*size != len(t.raw) {
		return fmt.Errorf("shape %v of %v needs %d bytes, but %d are stored", t.Shape, t.Type, n*size, len(t.raw))
	}
	return err
}

// Count is the number of elements in a shape. It fails past the limit, which an empty axis does not
// lift from the others.
func Count(shape []int, limit int) (int, error) {
	if len(shape) > MaxRank {
		return 0, fmt.Errorf("a shape of %d axes is over the limit of %d", len(shape), MaxRank)
	}
	n, bound := 1, 1
	for _, d := range shape {
		if d < 0 {
			return 0, fmt.Errorf("shape %v has a negative length", shape)
		}
		if d > limit/bound {
			return 0, fmt.Errorf("shape %v is over the limit of %d elements", shape, limit)
		}
		n, bound = n*d, bound*max(d, 1)
	}
	return n, nil
}

// Read converts len(dst) elements, from the one at start, and reports whether all are finite. Only
// integers beyond 2^53 are rounded.
func (t *Tensor) Read(dst []float64, start int) (finite bool) {
	size := t.Type.Size()
	raw := t.raw[start*size:][:len(dst)*size]
	if t.Type == Float32 {
		var carries uint32 // adding 1 to an exponent of all ones carries into the top bit
		for i := 0; i < len(dst) && len(raw) >= 4; i, raw = i+1, raw[4:] {
			bits := binary.LittleEndian.Uint32(raw)
			dst[i] = float64(math.Float32frombits(bits))
			carries |= bits&0x7f800000 + 0x00800000
		}
		return carries>>31 == 0
	}
	finite = true
	for i := range dst {
		var element [8]byte
		copy(element[:], raw[i*size:][:size])
		dst[i] = t.Type.convert(binary.LittleEndian.Uint64(element[:]))
		finite = finite && math.Abs(dst[i]) <= math.MaxFloat64
	}
	return finite
}

// convert is the number that an element's bits stand for.
func (t Type) convert(bits uint64) float64 {
	switch {
	case t == Float64:
		return math.Float64frombits(bits)
	case t == BFloat16:
		return float64(math.Float32frombits(uint32(bits) << 16))
	case t == Float16:
		return float64(float16.Frombits(uint16(bits)).Float32())
	case t == Bool:
		return float64(min(bits, 1))
	case t.IsUnsigned():
		return float64(bits)
	}
	unused := 64 - 8*t.Size()
	return float64(int64(bits) << unused >> unused)
}

// Sparse lists the positions of the elements that are not zero, unless there are more than
// limit of them or a sample says that most are. It skips runs of zeros at the speed of memory.
func (t *Tensor) Sparse(limit int) (positions []int32, ok bool) {
	if t.looksDense() {
		return nil, false
	}
	var zeros [256]byte
	size := t.Type.Size()
	for start := 0; start < len(t.raw); start += len(zeros) {
		chunk := t.raw[start:min(start+len(zeros), len(t.raw))]
		if bytes.Equal(chunk, zeros[:len(chunk)]) {
			continue
		}
		for i := 0; i < len(chunk); {
			if len(chunk)-i >= 8 && binary.LittleEndian.Uint64(chunk[i:]) == 0 {
				i += 8
				continue
			}
			if !t.zero(chunk[i : i+size]) {
				positions = append(positions, int32((start+i)/size))
			}
			i += size
		}
		if len(positions) > limit {
			return nil, false
		}
	}
	return positions, true
}

// zero reports whether the bytes of an element are 0 or, for a float, -0.
func (t *Tensor) zero(element []byte) bool {
	last := len(element) - 1
	if element[last] != 0 && (element[last] != 0x80 || !t.Type.IsFloat()) {
		return false
	}
	return last == 0 || slices.Max(element[:last]) == 0
}

// looksDense probes elements at multiples of the golden ratio, which follow no row or diagonal.
func (t *Tensor) looksDense() bool {
	const probes = 64
	size, set := t.Type.Size(), 0
	for i := 0; i < probes && len(t.raw) > 0; i++ {
		_, share := math.Modf(float64(i) * math.Phi)
		if !t.zero(t.raw[int(share*float64(len(t.raw)/size))*size:][:size]) {
			set++
		}
	}
	return set > probes*3/4
}

package jpeg

import (
	"cmp"
	"slices"
)

// A scan holds Huffman codes for the coefficients first..last of some components (T.81, annexes F
// and G). A sequential file has all 64 in one scan. A progressive file sends them in bands, and may
// send a band's upper bits first and refine it by one bit in each later scan.

// huffman is a canonical code: so many codes of each length, for the symbols in order.
type huffman struct{ counts, symbols []byte }

func (d *decoder) readHuffmanTables(body []byte) error {
	for len(body) > 0 {
		class, table := body[0]>>4, body[0]&15
		if len(body) < 17 || class > 1 || table > 3 {
			return errDamaged
		}
		end := 17
		for _, count := range body[1:17] {
			end += int(count)
		}
		if len(body) < end {
			return errDamaged
		}
		d.codes[class][table], body = &huffman{body[1:17], body[17:end]}, body[end:]
	}
	return nil
}

// scan reads bits. After a fault it gives zeros, and keeps the first error.
type scan struct {
	*decoder
	parts       []part
	first, last int
	refines     bool
	shift       int // the lowest bit that this scan sends

	current, left byte // a byte, and how many of its bits are unread
	emptyBlocks   int  // that end without a further new coefficient
	err           error
}

// part is a component in a scan.
type part struct {
	*component
	dc, ac *huffman
	lastDC int32
}

func (d *decoder) readScan(header []byte) error {
	if len(header) < 6 || len(header) != 4+2*int(header[0]) {
		return errDamaged
	}
	s := &scan{decoder: d, last: 63}
	if band := header[len(header)-3:]; d.progressive {
		s.first, s.last, s.refines, s.shift = int(band[0]), int(band[1]), band[2]>>4 != 0, int(band[2]&15)
	}
	if s.first > s.last || s.last > 63 || d.progressive && s.first == 0 && s.last > 0 {
		return errDamaged
	}
	for entry := range slices.Chunk(header[1:len(header)-3], 2) {
		if err := s.addPart(entry[0], entry[1]>>4, entry[1]&15); err != nil {
			return err
		}
	}
	across, down := d.across, d.down
	if only := s.parts[0]; len(s.parts) == 1 { // then a unit is one block
		across, down = ceilDiv(only.width, 8), ceilDiv(only.height, 8)
	}
	for unit := 0; unit < across*down && s.err == nil; unit++ {
		if d.interval > 0 && unit > 0 && unit%d.interval == 0 {
			s.restart(unit/d.interval - 1)
		}
		s.readUnit(unit%across, unit/across)
	}
	return s.err
}

func (s *scan) addPart(id, dc, ac byte) error {
	index := slices.IndexFunc(s.components, func(c component) bool { return c.id == id })
	if index < 0 || dc > 3 || ac > 3 {
		return errDamaged
	}
	c := &s.components[index]
	if c.steps == nil {
		if c.steps = s.steps[c.table]; c.steps == nil {
			return errDamaged
		}
		c.blocks = make([]block, c.stride*s.down*c.v)
	}
	for k := s.first; k <= s.last && s.shift == 0; k++ {
		c.complete |= 1 << k
	}
	s.parts = append(s.parts, part{component: c, dc: s.codes[0][dc], ac: s.codes[1][ac]})
	return nil
}

func (s *scan) restart(number int) {
	if marker, err := s.nextMarker(); err != nil || int(marker) != firstRestart+number%(lastRestart-firstRestart+1) {
		s.fail(cmp.Or(err, errDamaged))
	}
	s.left, s.emptyBlocks = 0, 0
	for i := range s.parts {
		s.parts[i].lastDC = 0
	}
}

func (s *scan) readUnit(x, y int) {
	for i := range s.parts {
		p := &s.parts[i]
		h, v := p.h, p.v
		if len(s.parts) == 1 {
			h, v = 1, 1
		}
		for n := range h * v {
			s.readBlock(p, &p.blocks[(y*v+n/h)*p.stride+x*h+n%h])
		}
	}
}

func (s *scan) readBlock(p *part, b *block) {
	switch {
	case s.first == 0 && s.refines:
		b[0] |= s.bits(1) << s.shift
	case s.first == 0:
		p.lastDC += s.signed(s.symbol(p.dc))
		b[0] = p.lastDC << s.shift
	}
	switch {
	case s.last > 0 && s.refines:
		s.refineBand(p.ac, b)
	case s.last > 0:
		s.readBand(p.ac, b)
	}
}

// nextRun reads how many zeros precede the next coefficient, and its size in bits. Sixteen zeros are
// 15 and a coefficient of size 0. It reports false at the end of a block's band.
func (s *scan) nextRun(code *huffman) (zeros, size int, ok bool) {
	if s.emptyBlocks == 0 {
		symbol := s.symbol(code)
		if zeros, size = symbol>>4, symbol&15; size > 0 || zeros == 15 {
			return zeros, size, true
		}
		if s.emptyBlocks = 1; s.progressive {
			s.emptyBlocks = 1<<zeros + int(s.bits(zeros))
		}
	}
	s.emptyBlocks--
	return 0, 0, false
}

func (s *scan) readBand(code *huffman, b *block) {
	for k := max(s.first, 1); k <= s.last; k++ {
		zeros, size, ok := s.nextRun(code)
		if !ok {
			return
		}
		if k += zeros; size > 0 {
			s.set(b, k, s.signed(size))
		}
	}
}

// refineBand reads runs that count only the coefficients that are still zero. Each of the others
// that a run passes gets one more bit.
func (s *scan) refineBand(code *huffman, b *block) {
	for k := s.first; k <= s.last; k++ {
		zeros, size, ok := s.nextRun(code)
		if !ok {
			zeros = len(b)
		}
		value := s.signed(size)
		for ; k <= s.last && (zeros > 0 || b[k] != 0); k++ {
			if b[k] == 0 {
				zeros--
			} else {
				b[k] += int32(cmp.Compare(b[k], 0)) * s.bits(1) << s.shift
			}
		}
		if size > 0 {
			s.set(b, k, value)
		}
	}
}

func (s *scan) set(b *block, k int, value int32) {
	if k > s.last {
		s.fail(errDamaged)
		return
	}
	b[k] = value << s.shift
}

func (s *scan) symbol(code *huffman) int {
	if code == nil {
		s.fail(errUnsupported) // a frame of a video may leave its tables out
		return 0
	}
	offset, index := 0, 0 // of the bits so far among the codes of their length, and of the first of those
	for _, count := range code.counts {
		if offset = offset<<1 | int(s.bits(1)); offset < int(count) {
			return int(code.symbols[index+offset])
		}
		offset, index = offset-int(count), index+int(count)
	}
	s.fail(errDamaged)
	return 0
}

// signed reads a number whose magnitude has so many bits. A leading 0 marks a negative one.
func (s *scan) signed(size int) int32 {
	if size > 15 {
		s.fail(errDamaged)
		return 0
	}
	value := s.bits(size)
	if size > 0 && value < 1<<(size-1) {
		value -= 1<<size - 1
	}
	return value
}

func (s *scan) bits(count int) (value int32) {
	for range count {
		if s.left == 0 {
			s.current, s.left = s.nextByte(), 8
		}
		s.left--
		value = value<<1 | int32(s.current>>s.left&1)
	}
	return value
}

// nextByte drops the zero that follows each 0xff that starts no marker.
func (s *scan) nextByte() (next byte) {
	switch {
	case len(s.rest) < 2 || s.rest[0] == 0xff && s.rest[1] != 0:
		s.fail(errCutShort)
	case s.rest[0] == 0xff:
		next, s.rest = 0xff, s.rest[2:]
	default:
		next, s.rest = s.rest[0], s.rest[1:]
	}
	return next
}

func (s *scan) fail(err error) { s.err = cmp.Or(s.err, err) }

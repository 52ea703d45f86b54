// Package jpeg decodes a JPEG file to exactly the pixels that libjpeg-turbo gives, and so Pillow,
// torchvision and OpenCV.
//
// The standard (ITU-T T.81) leaves a decoder some freedom, but a proof is about a region of a few
// levels around one picture. Go's image/jpeg repeats subsampled colour where libjpeg interpolates
// it, which moves values by tens of levels. It also rounds the inverse DCT in another way, which
// moves 3% of them by up to three levels, and it does not give out the coefficients.
package jpeg

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"image"
	"image/color"
)

// Magic is how a file starts.
const Magic = "\xff\xd8\xff"

// The markers that matter, each of which follows a byte 0xff.
const (
	baselineFrame    = 0xc0
	extendedFrame    = 0xc1
	progressiveFrame = 0xc2
	huffmanTables    = 0xc4
	lastFrameKind    = 0xcf
	firstRestart     = 0xd0
	lastRestart      = 0xd7
	endOfImage       = 0xd9
	startOfScan      = 0xda
	quantTables      = 0xdb
	restartInterval  = 0xdd
	jfifSegment      = 0xe0
	adobeSegment     = 0xee
)

var (
	errCutShort    = errors.New("the JPEG file is cut short")
	errDamaged     = errors.New("the JPEG file is damaged")
	errUnsupported = errors.New("this rare kind of JPEG file is not supported: save it as PNG")
)

// block is 8 by 8 coefficients or quantisation steps, in zigzag order.
type block [64]int32

// component is one channel as it is stored.
type component struct {
	id            byte
	h, v          int // blocks in a minimum coded unit
	width, height int // in samples
	table         byte
	steps         *block  // from that table, as it was at the component's first scan
	blocks        []block // whole units of them, row by row
	stride        int     // blocks in a row
	complete      uint64  // a bit for each coefficient whose last bit has come
}

type decoder struct {
	rest []byte

	width, height  int
	across, down   int // minimum coded units
	hMax, vMax     int
	components     []component
	progressive    bool
	jfif, adobe    bool
	adobeTransform byte

	steps    [4]*block
	codes    [2][4]*huffman // for DC and AC
	interval int            // units between restart markers, or 0
}

// DecodeConfig returns a picture's size, and whether it is grey.
func DecodeConfig(data []byte) (image.Config, error) {
	d := &decoder{rest: data}
	err := d.readUntil(func(byte) bool { return d.components != nil })
	config := image.Config{ColorModel: color.RGBAModel, Width: d.width, Height: d.height}
	if len(d.components) == 1 {
		config.ColorModel = color.GrayModel
	}
	return config, err
}

// Decode returns the picture as it is stored, whatever its Exif orientation. It takes memory for
// the size that the file claims, so check that first with DecodeConfig.
func Decode(data []byte) (*image.RGBA, error) {
	d := &decoder{rest: data}
	if err := d.readUntil(func(marker byte) bool { return marker == endOfImage }); err != nil {
		return nil, err
	}
	if d.components == nil {
		return nil, errDamaged
	}
	var planes []plane
	for _, c := range d.components {
		const estimated = 1<<10 - 1 // libjpeg guesses these coefficients where a file lacks them
		if c.complete&estimated != estimated {
			return nil, errCutShort
		}
		planes = append(planes, c.samples().upsample(d.hMax/c.h, d.vMax/c.v, d.width, d.height))
	}
	return d.toRGB(planes), nil
}

// readUntil reads segments until done holds after one.
func (d *decoder) readUntil(done func(marker byte) bool) error {
	for {
		marker, err := d.nextMarker()
		hasSegment := marker >= baselineFrame && (marker < firstRestart || marker > endOfImage)
		if err == nil && hasSegment {
			err = d.readSegment(marker)
		}
		if err != nil || done(marker) {
			return err
		}
	}
}

// nextMarker passes over anything before a marker, as libjpeg does.
func (d *decoder) nextMarker() (byte, error) {
	for ; len(d.rest) >= 2; d.rest = d.rest[1:] {
		if marker := d.rest[1]; d.rest[0] == 0xff && marker != 0 && marker != 0xff {
			d.rest = d.rest[2:]
			return marker, nil
		}
	}
	return 0, errCutShort
}

func (d *decoder) readSegment(marker byte) error {
	if len(d.rest) < 2 || len(d.rest) < word(d.rest) {
		return errCutShort
	}
	length := word(d.rest)
	if length < 2 {
		return errDamaged
	}
	body := d.rest[2:length]
	d.rest = d.rest[length:]
	switch {
	case marker == baselineFrame, marker == extendedFrame, marker == progressiveFrame:
		d.progressive = marker == progressiveFrame
		return d.readFrame(body)
	case marker == huffmanTables:
		return d.readHuffmanTables(body)
	case marker <= lastFrameKind: // lossless, hierarchical or with arithmetic coding
		return errUnsupported
	case marker == quantTables:
		return d.readQuantTables(body)
	case marker == startOfScan:
		return d.readScan(body)
	case marker == restartInterval && len(body) == 2:
		d.interval = word(body)
	case marker == jfifSegment && bytes.HasPrefix(body, []byte("JFIF\x00")):
		d.jfif = true
	case marker == adobeSegment && bytes.HasPrefix(body, []byte("Adobe")) && len(body) >= 12:
		d.adobe, d.adobeTransform = true, body[11]
	}
	return nil
}

func (d *decoder) readFrame(body []byte) error {
	if d.components != nil || len(body) < 6 || len(body) != 6+3*int(body[5]) {
		return errDamaged
	}
	d.height, d.width = word(body[1:]), word(body[3:])
	if bits, count := body[0], body[5]; bits != 8 || count != 1 && count != 3 && count != 4 || d.width == 0 || d.height == 0 {
		return fmt.Errorf("%w (%d by %d pixels, %d channels of %d bits)", errUnsupported, d.width, d.height, count, bits)
	}
	for body = body[6:]; len(body) > 0; body = body[3:] {
		c := component{id: body[0], h: int(body[1] >> 4), v: int(body[1] & 15), table: body[2]}
		if min(c.h, c.v) < 1 || max(c.h, c.v) > 4 || c.table > 3 {
			return errDamaged
		}
		d.hMax, d.vMax = max(d.hMax, c.h), max(d.vMax, c.v)
		d.components = append(d.components, c)
	}
	d.across, d.down = ceilDiv(d.width, 8*d.hMax), ceilDiv(d.height, 8*d.vMax)
	for i := range d.components {
		c := &d.components[i]
		if d.hMax%c.h != 0 || d.vMax%c.v != 0 {
			return errUnsupported
		}
		c.width, c.height, c.stride = ceilDiv(d.width*c.h, d.hMax), ceilDiv(d.height*c.v, d.vMax), d.across*c.h
	}
	return nil
}

func (d *decoder) readQuantTables(body []byte) error {
	for len(body) > 0 {
		size, table := 1+int(body[0]>>4), body[0]&15
		if size > 2 || table > 3 || len(body) <= 64*size {
			return errDamaged
		}
		steps := new(block)
		for k := range steps {
			if steps[k] = int32(body[1+k]); size == 2 {
				steps[k] = int32(word(body[1+2*k:]))
			}
		}
		d.steps[table], body = steps, body[1+64*size:]
	}
	return nil
}

func word(data []byte) int { return int(binary.BigEndian.Uint16(data)) }

func ceilDiv(a, b int) int { return (a + b - 1) / b }

package jpeg

import (
	"image"
	"image/color"
)

// From coefficients to pixels, every constant and every rounding is that of libjpeg-turbo's
// defaults: its accurate integer DCT, and what it calls fancy upsampling.

// plane is the samples of one component, row by row.
type plane struct {
	samples       []uint8
	width, height int
}

// at repeats the edges outward.
func (p plane) at(x, y int) int {
	return int(p.samples[min(max(y, 0), p.height-1)*p.width+min(max(x, 0), p.width-1)])
}

// zigzag gives the place in a file of each coefficient, row by row.
var zigzag = [8][8]int{
	{0, 1, 5, 6, 14, 15, 27, 28},
	{2, 4, 7, 13, 16, 26, 29, 42},
	{3, 8, 12, 17, 25, 30, 41, 43},
	{9, 11, 18, 24, 31, 40, 44, 53},
	{10, 19, 23, 32, 39, 45, 52, 54},
	{20, 22, 33, 38, 46, 51, 55, 60},
	{21, 34, 37, 47, 50, 56, 59, 61},
	{35, 36, 48, 49, 57, 58, 62, 63},
}

// basis[n][k] is about 2^13 √2 cos((2n+1)kπ/16), and 2^13 for k = 0. libjpeg factors this matrix and
// rounds the factors. These are their products, so some differ by one from the rounded cosine.
var basis = [8][8]int64{
	{8192, 11363, 10703, 9633, 8192, 6437, 4433, 2260},
	{8192, 9633, 4433, -2259, -8192, -11362, -10704, -6436},
	{8192, 6437, -4433, -11362, -8192, 2261, 10704, 9633},
	{8192, 2260, -10703, -6436, 8192, 9633, -4433, -11363},
	{8192, -2260, -10703, 6436, 8192, -9633, -4433, 11363},
	{8192, -6437, -4433, 11362, -8192, -2261, 10704, -9633},
	{8192, -9633, 4433, 2259, -8192, 11362, -10704, 6436},
	{8192, -11363, 10703, -9633, 8192, -6437, 4433, -2260},
}

// inverseDCT transforms each column, drops so many bits, and returns the columns as rows.
func inverseDCT(in *[8][8]int64, dropped int) (out [8][8]int64) {
	for column := range 8 {
		for n := range 8 {
			sum := int64(1) << (dropped - 1)
			for k := range 8 {
				sum += basis[n][k] * in[k][column]
			}
			out[column][n] = sum >> dropped
		}
	}
	return out
}

func (c *component) samples() plane {
	p := plane{make([]uint8, c.width*c.height), c.width, c.height}
	for i := range c.blocks {
		var values [8][8]int64
		for row, places := range zigzag {
			for column, k := range places {
				values[row][column] = int64(c.blocks[i][k]) * int64(c.steps[k])
			}
		}
		values = inverseDCT(&values, 11) // which keeps two more bits for the second pass
		values = inverseDCT(&values, 18)
		left, top := i%c.stride*8, i/c.stride*8
		for y := range min(8, c.height-top) {
			for x := range min(8, c.width-left) {
				p.samples[(top+y)*c.width+left+x] = clamp(int(values[y][x]) + 128)
			}
		}
	}
	return p
}

// upsample stretches a plane by whole factors, to the given size. At a factor of two, each new sample
// has three parts of the nearest old one and one of the next nearest, and ties go up and down by
// turns. At other factors, and in a very narrow picture, samples are repeated.
func (p plane) upsample(h, v, width, height int) plane {
	side := func(i int) int { return i/2 + i%2*2 - 1 } // the next nearest
	vertical := func(x, y int) int { return 3*p.at(x, y/2) + p.at(x, side(y)) }
	at := func(x, y int) int { return p.at(x/h, y/v) }
	switch {
	case h == 1 && v == 1:
		return p
	case h == 1 && v == 2:
		at = func(x, y int) int { return (vertical(x, y) + 1 + y%2) >> 2 }
	case h == 2 && v == 1 && p.width > 2:
		at = func(x, y int) int { return (3*p.at(x/2, y) + p.at(side(x), y) + 1 + x%2) >> 2 }
	case h == 2 && v == 2 && p.width > 2:
		at = func(x, y int) int { return (3*vertical(x/2, y) + vertical(side(x), y) + 8 - x%2) >> 4 }
	}
	full := plane{make([]uint8, 0, width*height), width, height}
	for y := range height {
		for x := range width {
			full.samples = append(full.samples, uint8(at(x, y)))
		}
	}
	return full
}

// storesYCbCr reports whether the first three components are brightness and colour differences.
func (d *decoder) storesYCbCr() bool {
	switch c := d.components; {
	case len(c) == 1:
		return false
	case len(c) == 3 && d.jfif:
		return true
	case d.adobe:
		return d.adobeTransform != 0
	default:
		return len(c) == 3 && string([]byte{c[0].id, c[1].id, c[2].id}) != "RGB"
	}
}

func (d *decoder) toRGB(planes []plane) *image.RGBA {
	picture := image.NewRGBA(image.Rect(0, 0, d.width, d.height))
	isYCbCr := d.storesYCbCr()
	for i := range d.width * d.height {
		var rgb [3]uint8
		for channel := range rgb {
			rgb[channel] = planes[channel%len(planes)].samples[i]
		}
		if isYCbCr {
			rgb = fromYCbCr(int(rgb[0]), int(rgb[1])-128, int(rgb[2])-128)
		}
		if len(planes) == 4 {
			rgb = fromCMYK(rgb, planes[3].samples[i], isYCbCr)
		}
		picture.SetRGBA(i%d.width, i/d.width, color.RGBA{rgb[0], rgb[1], rgb[2], 0xff})
	}
	return picture
}

// fromYCbCr has JFIF's factors, times 2^16. color.YCbCrToRGB rounds in another way.
func fromYCbCr(y, cb, cr int) [3]uint8 {
	plus := func(scaled int) uint8 { return clamp(y + (scaled+1<<15)>>16) }
	return [3]uint8{plus(91881 * cr), plus(-22554*cb - 46802*cr), plus(116130 * cb)}
}

// fromCMYK converts as Pillow does. A file has each ink as 255 minus its amount, except for the three
// that come out of YCbCr.
func fromCMYK(stored [3]uint8, light uint8, areAmounts bool) (rgb [3]uint8) {
	for channel, ink := range stored {
		if !areAmounts {
			ink = 255 - ink
		}
		rgb[channel] = light - uint8((int(ink)*int(light)+127)/255)
	}
	return rgb
}

func clamp(value int) uint8 { return uint8(min(max(value, 0), 255)) }

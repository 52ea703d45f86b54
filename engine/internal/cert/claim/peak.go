package claim

import "math"

var inf = math.Inf(1)

// Drop returns an amount by which a plane stays below its peak in a box, at every point of the box that
// lies in the balls and choices. It is +Inf if some choice has no such point.
func (c *Claim) Drop(slopes []float64, box Ranges) (drop float64) {
	for _, b := range c.balls {
		drop += b.drop(slopes, box)
	}
	for _, choice := range c.choices {
		drop += choice.drop(slopes, box)
	}
	return drop * (1 - 0x1p-52*float64(len(c.balls)+len(c.choices)))
}

// surely takes the rounding off a sum with that many terms, of that total size. What is not finite counts for nothing.
func surely(sum, size float64, terms int) float64 {
	if sum -= 0x1p-50*float64(terms+4)*size + 1e-140; sum > 0 && sum < 1e250 {
		return sum
	}
	return 0
}

func peak(slope, lo, hi float64) float64 { return max(slope*lo, slope*hi) }

// drop is the least that an option loses.
func (c Choice) drop(slopes []float64, box Ranges) float64 {
	least := inf
	for _, option := range c.meeting(box) {
		var loss, size float64
		for k, i := range c.Inputs {
			lo, hi := box(i)
			loss += peak(slopes[i], lo, hi) - peak(slopes[i], max(lo, option.Lower[k]), min(hi, option.Upper[k]))
			size += 2 * math.Abs(slopes[i]) * max(-lo, hi)
		}
		least = min(least, surely(loss, size, len(c.Inputs)))
	}
	return least
}

// offset is one input of a ball as y = (x - centre)/scale, with the plane's slope along y.
type offset struct{ slope, lo, hi float64 }

// drop splits each slope into a part u that the ball bounds, by its radius times the dual norm of u,
// and a rest that the box bounds. Any u is valid.
func (b Ball) drop(slopes []float64, box Ranges) float64 {
	offsets := make([]offset, len(b.Inputs))
	for k, i := range b.Inputs {
		lo, hi := box(i)
		offsets[k] = offset{slopes[i] * b.Scale[k], (lo - b.Centre[k]) / b.Scale[k], (hi - b.Centre[k]) / b.Scale[k]}
	}
	price := b.price(offsets)
	var gain, size, largest, squares float64
	for _, o := range offsets {
		_, u := o.at(price, b.Norm)
		gain += peak(o.slope, o.lo, o.hi) - peak(o.slope-u, o.lo, o.hi)
		size += (2*math.Abs(o.slope) + math.Abs(u) + 1e-150) * (max(-o.lo, o.hi) + 1e-150)
		largest = max(largest, math.Abs(u))
		squares += u*u + 1e-300
	}
	cost := b.Radius * largest
	if b.Norm == 2 {
		cost = b.Radius * math.Sqrt(squares)
	}
	return surely(gain-cost, size+cost, len(offsets))
}

// at returns where the slope, less a price on |y| or on y²/2, is largest in the range, and the price's own slope there.
func (o offset) at(price float64, norm int) (y, u float64) {
	if norm == 2 {
		y = min(max(o.slope/price, o.lo), o.hi)
		return y, price * y
	}
	if math.Abs(o.slope) > price {
		y = math.Copysign(inf, o.slope)
	}
	if y = min(max(y, o.lo), o.hi); y != 0 {
		return y, math.Copysign(price, y)
	}
	return 0, min(max(o.slope, -price), price)
}

// price is about the least at which those points lie in the ball. There the bound is the plane's true peak.
func (b Ball) price(offsets []offset) float64 {
	low, high := 1e-100, 1e100
	for range 48 {
		middle, length := math.Sqrt(low*high), 0.0
		for _, o := range offsets {
			y, _ := o.at(middle, b.Norm)
			if b.Norm == 2 {
				y *= y
			}
			length += math.Abs(y)
		}
		if length > math.Pow(b.Radius, float64(b.Norm)) {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}

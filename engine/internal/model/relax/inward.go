package relax

// A mixture of two tangents lies below the tangent of its slope, and the more so the further apart they
// touch. Deep in a network of S-shaped functions, a bound is seldom decided near the ends of a range. So
// their outer tangents are drawn inwards. Two lines that would be equal are set apart, since no gradient
// leads from one to the other. On six layers of sigmoids, the two together leave a tenth of α-CROWN's gap.

// These are shares of the way from where the highest line at the middle touches, to an end of the range.
const outerTangent, spareTangent = 0.5, 0.25

// drawInwards moves the lines of an S-shaped outline, whose envelope follows it from left to right.
func (o *outline) drawInwards(lines *[3]Line, left, right float64) {
	centre := min(max(o.middle(), left), right)
	towards := func(end, share float64) Line {
		var p point
		o.place(&p, min(max(centre+share*(end-centre), left), right))
		return o.certify(single(p.dy), &p)
	}
	if left == o.knots[0].x && centre > left {
		lines[0] = towards(left, outerTangent)
		if centre == right {
			lines[1] = towards(left, spareTangent)
		}
	}
	if right == o.knots[o.pieces].x && centre < right {
		lines[2] = towards(right, outerTangent)
		if centre == left {
			lines[1] = towards(right, spareTangent)
		}
	}
}

// sShaped reports whether the function has one inflection, about which it is symmetric.
func (o *outline) sShaped() bool { return o.facts.reach != nil }

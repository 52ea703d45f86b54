package differential

import "math"

// The patterns of this file compute with integers, which may wrap round.

// integers returns the model's input as integers, or makes integers of x.
func (m *model) integers(x tensor, e element) tensor {
	switch {
	case x.name == "" && m.chance(0.6):
		return m.matrix(x.as(e))
	case e == u8 || e == i8:
		return m.quantise(m.matrix(x), m.grid(e))
	}
	x = m.matrix(x)
	y := m.cast(m.mul(x, m.scalar(x, mostly(m, 10.0, 1000, 1e9, 1e10))), pick(m, i32, i64))
	if y.element != e {
		y = m.cast(y, e)
	}
	return y
}

// integerConstant is small, or so large that arithmetic with it may leave the type.
func (m *model) integerConstant(x tensor) tensor {
	least, most := x.element.limits()
	switch m.IntN(4) {
	case 0:
		return m.whole(x.element, most/2, most, x.width())
	case 1:
		return m.whole(x.element, max(least, -math.Sqrt(most)*2), math.Sqrt(most)*2, x.width())
	}
	return m.whole(x.element, max(least, -4), 9, x.width())
}

// divisor is never 0 or -1, on which the processor would trap.
func (m *model) divisor(x tensor) tensor {
	if least, _ := x.element.limits(); least < 0 {
		return m.scalar(x, pick(m, 2.0, 3, 7, 10, -3))
	}
	return m.scalar(x, pick(m, 2.0, 3, 7, 10))
}

func drawIntegerArithmetic(m *model, x tensor) tensor {
	x = m.integers(x, pick(m, u8, u8, i8, i16, u16, u32, i32, i32, i32, i64, i64))
	wide := x.element == i32 || x.element == i64
	for range m.between(1, 3) {
		least, _ := x.element.limits()
		switch kind := m.IntN(12); {
		case kind == 0:
			x = m.div(x, m.divisor(x))
		case kind == 1:
			x = m.binary("Mod", x, m.divisor(x), m.sometimes(intAttr("fmod", 1)))
		case kind == 2 && least < 0:
			x = m.op(pick(m, "Neg", "Abs"), x)
		case kind == 3:
			x = m.commuted(pick(m, "Add", "Mul"), x, x)
		case kind == 4 && wide:
			x = m.reduce(pick(m, "ReduceSum", "ReduceMean", "ReduceProd", "ReduceMax", "ReduceL1", "ReduceSumSquare"), x, 1)
		case kind == 5 && wide:
			x = m.matMul(x, m.whole(x.element, -pick(m, 5.0, 5e4), 5, x.width(), 3))
			if m.chance(0.5) {
				x = m.div(x, m.divisor(x))
			}
		case kind == 6 && wide:
			x = m.binary("Pow", x, m.scalar(x, pick(m, 2.0, 3, 5)))
		case kind == 7 && wide:
			x = m.commuted(pick(m, "Min", "Max"), x, m.integerConstant(x))
		default:
			x = m.commuted(pick(m, "Add", "Sub", "Mul"), x, m.integerConstant(x))
		}
	}
	return m.fromIntegers(x)
}

func drawIntegerCasts(m *model, x tensor) tensor {
	x = m.integers(x, pick(m, u8, i8, i16, i32, i64, i64))
	for range m.between(1, 3) {
		if m.chance(0.4) && x.element != boolean && !x.element.floating() {
			x = m.commuted(pick(m, "Add", "Mul"), x, m.integerConstant(x))
		}
		x = m.cast(x, mostly(m, pick(m, i32, i64, f32), u8, i8, i16, u16, u32, boolean, f16, f64))
	}
	return m.fromIntegers(x)
}

// fromIntegers returns the integers, or floating-point numbers of a moderate size.
func (m *model) fromIntegers(x tensor) tensor {
	if m.chance(0.4) {
		return x
	}
	x = m.cast(x, f32)
	return m.div(x, m.scalar(x, pick(m, 255.0, 64, 1000)))
}

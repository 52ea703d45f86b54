package main

import "fmt"

// Go's assembler for arm64 lacks most vector float instructions, so they are written as words. The
// comment on each is its text in GNU syntax, which a test compares with a disassembler's.

// neon writes assembly for arm64, for one number type at a time.
type neon struct {
	text
	element int // bytes in a number
}

const neonVector = 16 // bytes in a register

func (a *neon) op(format string, args ...any) { a.line("\t"+format, args...) }

func (a *neon) word(bits int, format string, args ...any) {
	a.op("WORD $%#08x // %s", bits, fmt.Sprintf(format, args...))
}

// either chooses by the number type.
func either[E any](a *neon, single, double E) E {
	if a.element == 4 {
		return single
	}
	return double
}

func (a *neon) v(reg int) string { return fmt.Sprintf("v%d.%s", reg, either(a, "4s", "2d")) }

// goV is a register's name for Go's assembler.
func (a *neon) goV(reg int) string { return fmt.Sprintf("V%d.%s", reg, either(a, "S4", "D2")) }

func (a *neon) sizeBit() int      { return either(a, 0, 1<<22) }
func (a *neon) elementShift() int { return either(a, 2, 3) }
func (a *neon) rowShift() int     { return a.elementShift() + 5 }
func (a *neon) rowBytes() int     { return lanes * a.element }

// threeSame has the float32 encodings of the instructions d = n op m.
var threeSame = map[string]int{
	"fadd": 0x4e20d400, "fsub": 0x4ea0d400, "fmul": 0x6e20dc00, "fdiv": 0x6e20fc00,
	"fcmgt": 0x6ea0e400, "fmla": 0x4e20cc00, "sub": 0x6ea08400,
}

func (a *neon) binary(name string, d, n, m int) {
	a.word(threeSame[name]|a.sizeBit()|m<<16|n<<5|d, "%s %s, %s, %s", name, a.v(d), a.v(n), a.v(m))
}

// addScaled adds n times the first number of m to d, with one rounding.
func (a *neon) addScaled(d, n, m int) {
	a.word(0x4f801000|a.sizeBit()|m<<16|n<<5|d, "fmla %s, %s, v%d.%s[0]", a.v(d), a.v(n), m, either(a, "s", "d"))
}

func (a *neon) abs(d, n int) { a.word(0x4ea0f800|a.sizeBit()|n<<5|d, "fabs %s, %s", a.v(d), a.v(n)) }

// halve shifts each element's bits right by one.
func (a *neon) halve(d, n int) {
	a.word(0x6f000400|(16*a.element-1)<<16|n<<5|d, "ushr %s, %s, #1", a.v(d), a.v(n))
}

// ifLess is false for a NaN, as the plain Go is. d must be none of the others.
func (a *neon) ifLess(d, left, right, then, otherwise int) {
	a.binary("fcmgt", d, right, left)
	a.word(0x6e601c00|otherwise<<16|then<<5|d, "bsl v%d.16b, v%d.16b, v%d.16b", d, then, otherwise)
}

func (a *neon) zero(d int) { a.op("VEOR V%d.B16, V%[1]d.B16, V%[1]d.B16", d) }

// load and store move a vector at the sum of two general registers.
func (a *neon) load(d, base, offset int) {
	a.word(0x3ce06800|offset<<16|base<<5|d, "ldr q%d, [x%d,x%d]", d, base, offset)
}

func (a *neon) store(d, base, offset int) {
	a.word(0x3ca06800|offset<<16|base<<5|d, "str q%d, [x%d,x%d]", d, base, offset)
}

// function writes a symbol with a body for float32, which is variant 0, and one for float64. The
// body finds the items in R0, their number in R1, and the arguments in R2.
func (a *neon) function(symbol string, body func(label string)) {
	a.line("\nTEXT ·%s(SB), NOSPLIT, $0-32", symbol)
	a.op("MOVD items+8(FP), R0\n\tMOVD n+16(FP), R1\n\tMOVD args+24(FP), R2")
	a.op("MOVD variant+0(FP), R3\n\tCBNZ R3, double")
	a.element = 4
	body("single")
	a.op("RET")
	a.line("double:")
	a.element = 8
	body("double")
	a.op("RET")
}

package gallery

import (
	"math"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/robustness"
)

// float32Digits is how many decimal digits a float32 is sure to keep.
const float32Digits = 7

// decimal rounds x to some significant digits, but keeps its whole part. Only extreme numbers get an exponent.
func decimal(x float64, digits int) string {
	if size := math.Abs(x); size != 0 && (size < 1e-5 || size >= 1e15) {
		return strconv.FormatFloat(x, 'g', digits, 64)
	}
	digits = max(digits, len(strconv.FormatFloat(math.Abs(x), 'f', 0, 64)))
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', digits, 64), 64) // it was just written
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// value writes one of a feature's numbers, with enough digits to show the first two of its change.
func value(f robustness.Feature, x float64) string {
	digits := float64(float32Digits)
	if f.Difference() != 0 {
		digits = min(max(digits, math.Ceil(math.Log10(math.Abs(x/f.Difference())))+2), 17)
	}
	return decimal(x, int(digits))
}

func difference(f robustness.Feature) string {
	switch d := f.Difference(); {
	case d > 0:
		return "+" + decimal(d, 4)
	case d < 0:
		return decimal(d, 4)
	}
	return ""
}

// values shortens a regressor's label or outputs, which have spaces between them.
func values(text string) string {
	fields := strings.Fields(text)
	for i, field := range fields {
		if x, err := strconv.ParseFloat(field, 64); err == nil {
			fields[i] = decimal(x, float32Digits)
		}
	}
	return strings.Join(fields, " ")
}

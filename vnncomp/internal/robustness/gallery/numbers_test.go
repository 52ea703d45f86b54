package gallery

import (
	"testing"

	"deepmip/vnncomp/internal/robustness"
)

func TestASmallChangeOfALargeValueShows(t *testing.T) {
	for f, want := range map[robustness.Feature][3]string{
		{Original: 1567621, Changed: 1567625}:         {"1567621", "1567625", "+4"},
		{Original: 156762100, Changed: 156762099.75}:  {"156762100", "156762099.75", "-0.25"},
		{Original: 0, Changed: float64(float32(0.1))}: {"0", "0.1", "+0.1"},
		{Original: 2e-9, Changed: 2e-9}:               {"2e-09", "2e-09", ""},
	} {
		if got := [3]string{value(f, f.Original), value(f, f.Changed), difference(f)}; got != want {
			t.Errorf("%+v: got %q, want %q", f, got, want)
		}
	}
}

package images

import (
	"math"
	"math/big"
	"slices"
	"testing"
)

func TestBoxRoundsOutward(t *testing.T) {
	e, err := NewEncoding(Transform{Scale: 255, Clip: []float64{0, 1}, Mean: []float64{0.1}, Std: []float64{0.3}}, []int{1})
	if err != nil {
		t.Fatal(err)
	}
	for pixel := range int64(256) {
		box := e.Box([]float64{float64(pixel)}, Decimal(0.026))
		// In units of 1/255000, the pixel is 1000 times itself and the radius is 6630.
		exact := func(change int64) *big.Rat {
			return big.NewRat(min(max(1000*pixel+change, 0), 255000)-25500, 76500)
		}
		compare := func(x float64, r *big.Rat) int { return new(big.Rat).SetFloat64(x).Cmp(r) }
		lower, upper := box.Lower[0], box.Upper[0]
		if compare(lower, exact(-6630)) > 0 || compare(math.Nextafter(lower, 9), exact(-6630)) <= 0 ||
			compare(upper, exact(6630)) < 0 || compare(math.Nextafter(upper, -9), exact(6630)) >= 0 {
			t.Errorf("pixel %d: [%v, %v] is not the tightest enclosure", pixel, lower, upper)
		}
		if box.Contains(box.Lower) != (compare(lower, exact(-6630)) == 0) ||
			box.Contains(box.Upper) != (compare(upper, exact(6630)) == 0) ||
			!box.Contains([]float64{math.Nextafter(upper, -9)}) {
			t.Errorf("pixel %d: Contains is not exact", pixel)
		}
	}
}

func TestChannels(t *testing.T) {
	planar := []float64{11, 12, 13, 14, 15, 16, 21, 22, 23, 24, 25, 26}
	mixed := []float64{11, 21, 12, 22, 13, 23, 14, 24, 15, 25, 16, 26}
	wantPlanar := []float64{1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5, 6}
	wantMixed := []float64{1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6}
	for _, c := range []struct {
		shape        []int
		interleaved  bool
		pixels, want []float64
	}{
		{[]int{1, 2, 2, 3}, false, planar, wantPlanar},
		{[]int{1, 2, 2, 3}, true, mixed, wantPlanar},
		{[]int{1, 3, 2, 2}, false, mixed, wantMixed},
		{[]int{1, 3, 2, 2}, true, mixed, wantMixed},
		{[]int{1, 12}, false, planar, wantPlanar},
		{[]int{1, 12}, true, mixed, wantMixed},
	} {
		e, err := NewEncoding(Transform{Scale: 1, Mean: []float64{10, 20}, Interleaved: c.interleaved}, c.shape)
		if err != nil {
			t.Fatal(err)
		}
		if got := e.Box(c.pixels, Decimal(0)).Upper; !slices.Equal(got, c.want) {
			t.Errorf("shape %v, interleaved %v: got %v, want %v", c.shape, c.interleaved, got, c.want)
		}
	}
}

func TestBadTransforms(t *testing.T) {
	for _, bad := range []Transform{
		{Scale: -1},
		{Scale: math.NaN()},
		{Scale: 1, Std: []float64{0}},
		{Scale: 1, Mean: []float64{math.Inf(1)}},
		{Scale: 1, Mean: []float64{0, 0}},
		{Scale: 1, Mean: []float64{0, 0, 0}, Std: []float64{1, 1}},
		{Scale: 1, Clip: []float64{1}},
		{Scale: 1, Clip: []float64{1, 0}},
	} {
		if _, err := NewEncoding(bad, []int{1, 3, 4, 4}); err == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}

func TestPlanarSampleForChannelsLast(t *testing.T) {
	e, err := NewEncoding(Transform{Scale: 1, Planar: true, Weights: []*big.Rat{big.NewRat(1, 2), new(big.Rat)}}, []int{1, 3, 3, 2})
	if err != nil {
		t.Fatal(err)
	}
	planar := []float64{1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18, 19}
	if got, want := e.Box(planar, Decimal(1)).Upper[:6], []float64{1.5, 11, 2.5, 12, 3.5, 13}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := e.Pixels(e.Inputs(planar)); !slices.Equal(got, planar) {
		t.Errorf("the inputs lead back to %v", got)
	}
}

func TestFixedFeatureTakesItsNearestFloat32(t *testing.T) {
	e, err := NewEncoding(Transform{Scale: 1}, []int{1})
	if err != nil {
		t.Fatal(err)
	}
	nearest := float32(5.1)
	next := math.Nextafter32(nearest, 9)
	fixed, wide := e.Box([]float64{5.1}, Decimal(0)), e.Box([]float64{5.2}, Decimal(0.1))
	if !fixed.Contains([]float64{float64(nearest)}) || fixed.Contains([]float64{float64(next)}) {
		t.Error("a fixed feature must have exactly one value")
	}
	if wide.Contains([]float64{float64(nearest)}) {
		t.Error("a value below a wide range passes")
	}
}

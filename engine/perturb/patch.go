package perturb

import (
	"fmt"
	"slices"

	"deepmip/engine"
)

// Patch is a square of pixels, by its top left one.
type Patch struct{ Row, Column int }

// Patches returns a region for each position of a square of size by size pixels inside a picture. The inputs under
// the square have their ranges in changed, which also has the cases. All others are as in unchanged. Of the picture,
// only the layout matters.
func Patches(picture Picture, size int, unchanged []float64, changed engine.Region) ([]Patch, []engine.Region, error) {
	if err := picture.check(); err != nil {
		return nil, nil, err
	}
	if size < 1 || size > min(picture.Height, picture.Width) {
		return nil, nil, fmt.Errorf("a patch of %d by %[1]d pixels does not fit a picture of %d by %d", size, picture.Height, picture.Width)
	}
	if n := len(picture.Values); min(len(unchanged), len(changed.Lower), len(changed.Upper)) < n {
		return nil, nil, fmt.Errorf("there are fewer inputs or bounds than the picture's %d values", n)
	}
	var patches []Patch
	var regions []engine.Region
	for row := range picture.Height - size + 1 {
		for column := range picture.Width - size + 1 {
			r := engine.Region{Lower: slices.Clone(unchanged), Upper: slices.Clone(unchanged), Cases: changed.Cases}
			for pixel := range size * size {
				for channel := range picture.channels() {
					i := picture.index(row+pixel/size, column+pixel%size, channel)
					r.Lower[i], r.Upper[i] = changed.Lower[i], changed.Upper[i]
				}
			}
			patches, regions = append(patches, Patch{row, column}), append(regions, r)
		}
	}
	return patches, regions, nil
}

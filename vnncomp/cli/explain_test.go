package cli

import (
	"image/png"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestExplainTable(t *testing.T) {
	table := save(t, "rows.csv", "left,right\n0.9,0.6\n0.5,0.5\n")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.4,0.1").
		expect(0, `^the prediction 0 is fixed by 1 of 2 features: 1 needed, 0 undecided\nneeded: left = 0.9, or else the prediction may be 1\n$`, "The explanation holds")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.1").expect(0, `^the prediction 0 is fixed by 0 of 2 features`, "")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.25", "--norm", "1").expect(0, `fixed by 0 of 2`, "")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.25", "--norm", "2").expect(0, `fixed by 1 of 2 features: 1 needed`, "")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.1", "--row", "1").expect(1, `^$`, "sample 1 has no explanation")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.1", "--row", "2").expect(1, `^$`, "there is no sample 2")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.1", "--picture", table+".png").expect(1, `^$`, "are no pictures")
	deepmip(t, "explain", brighter, table, "--epsilon", "0.1", "--witnesses", table).expect(2, `^$`, "would overwrite")
	deepmip(t, "explain", brighter, table).expect(2, `^$`, "give --epsilon")
}

// spotted returns a model of 4 by 4 pictures, whose class is 1 if the pixel in row 1 and column 2 is brighter
// than a half, and a picture in which that pixel alone is 0.75.
func spotted(t *testing.T) (model, data string) {
	weights := make([]float32, 16*2)
	weights[6*2+1] = 1
	model = save(t, "spotted.onnx", fixture.Model(
		fixture.Input("x", fixture.Float32, 1, 1, 4, 4), fixture.Output("y", fixture.Float32, 1, 2),
		fixture.Initializer("w", []int{16, 2}, weights...), fixture.Initializer("b", []int{2}, 0.5, 0),
		fixture.Node("flat", "Flatten", "x"), fixture.Node("y", "Gemm", "flat", "w", "b")))
	return model, save(t, "picture.csv", "0,0,0,0,0,0,0.75,0,0,0,0,0,0,0,0,0\n")
}

func TestExplainDraws(t *testing.T) {
	model, data := spotted(t)
	drawing := filepath.Join(t.TempDir(), "why.png")
	var got struct{ Shape, Needed, Undecided []int }
	deepmip(t, "explain", model, data, "--epsilon", "0.3", "--picture", drawing, "--json").decode(&got)
	if !slices.Equal(got.Shape, []int{4, 4}) || !slices.Equal(got.Needed, []int{6}) || len(got.Undecided) > 0 {
		t.Errorf("got %+v", got)
	}
	picture := must(png.Decode(strings.NewReader(contents(drawing))))
	side := picture.Bounds().Dx() / 4
	for pixel := range 16 {
		if red, _, blue, _ := picture.At(pixel%4*side, pixel/4*side).RGBA(); (blue > red) != (pixel == 6) {
			t.Errorf("pixel %d has the red %d and the blue %d", pixel, red, blue)
		}
	}
}

// Only points next to one corner violate, and no float64 number is exactly at that corner.
func TestCornerOfAFloat64Model(t *testing.T) {
	const n = 40
	model := save(t, "sum.onnx", fixture.Model(
		fixture.Input("x", fixture.Float64, 1, n), fixture.Output("y", fixture.Float64, 1, 1),
		fixture.TypedInitializer("w", fixture.Float64, []int{n, 1}, slices.Repeat([]float64{1}, n)...), fixture.Node("y", "MatMul", "x", "w")))
	data := save(t, "row.csv", strings.Repeat("0.3,", n-1)+"0.3\n")
	deepmip(t, "robustness", model, data, "--threshold", "15.999", "--epsilon", "0.1", "--timeout", "5").expect(0, "1 violated", "")
	deepmip(t, "explain", model, data, "--threshold", "15.75", "--epsilon", "0.1").expect(0, "3 needed, 0 undecided", "")
}

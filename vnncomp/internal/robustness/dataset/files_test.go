package dataset

import (
	"archive/zip"
	"image"
	"image/color"
	"image/jpeg"
	"image/png"
	"math"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/robustness/npy"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func array(shape []int, values ...float64) string {
	return string(npy.Encode("float64", shape, values))
}

func archive(t *testing.T, arrays map[string]string) string {
	var data strings.Builder
	w := zip.NewWriter(&data)
	for name, content := range arrays {
		member, err := w.Create(name + ".npy")
		fixture.Must(t, err)
		_, err = member.Write([]byte(content))
		fixture.Must(t, err)
	}
	fixture.Must(t, w.Close())
	return data.String()
}

func TestArrays(t *testing.T) {
	x, y := array([]int{2, 2}, 1, 2, 3, 4), array([]int{2}, 1, 0)
	const labelled = ":1[1 2] :0[3 4]"
	for _, c := range []struct {
		content, want string
		names         []string
	}{
		{x, ":[1 2] :[3 4]", nil},
		{y, ":[1 0]", nil},
		{array([]int{2, 3}, 1, 1, 2, 0, 3, 4), labelled, nil},
		{array([]int{2, 3}, 0, 1, 2, 0, 3, 4), ":0[1 2] :0[3 4]", nil},
		{archive(t, map[string]string{"X": x, "y": y}), labelled, nil},
		{archive(t, map[string]string{"x_train": y, "y_train": y, "x_test": x, "y_test": y}), labelled, nil},
		{archive(t, map[string]string{"p": x, "q": y}), labelled, []string{"p", "q"}},
		{archive(t, map[string]string{"p": x, "q": y}), "choose with --arrays", nil},
		{archive(t, map[string]string{"x": x, "y": array([]int{1}, 0)}), "1 labels for 2 samples", nil},
		{array([]int{2, 2}, 1, 2, 3, math.NaN()), "data[1]: value 1 is NaN", nil},
		{array([]int{3}, 1, 2, 3), "the shape [3]", nil},
	} {
		got, err := dump(t, file(t, "data", c.content), Layout{Size: 2}, c.names...)
		if err != nil {
			fixture.Fails(t, err, c.want)
		} else if got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestLabelsFromAList(t *testing.T) {
	const labelled = "#a:1[5] b:0[6]"
	for content, want := range map[string]string{
		array([]int{2}, 1, 0):          labelled,
		array([]int{1, 2}, 1, 0):       labelled,
		"1\n0\n":                       labelled,
		"1,0\n":                        labelled,
		"digit\n1\n# none\n0\n":        labelled,
		",label\n7,1\n3,0\n":           labelled,
		"id,label\n#a,1\nb,0\n":        labelled,
		"id,kind\n#a,cat\nb,dog\n":     "#a:cat[5] b:dog[6]",
		"id,label\nb,0\n#a,1\n":        `label 0 is for "b", but that sample is "#a"`,
		"0\n1\n0\n":                    "3 labels for 2 samples: if the first is a header",
		array([]int{5}, 1, 0, 1, 1, 1): "5 labels for 2 samples",
	} {
		list, err := OpenList(t.Context(), file(t, "labels", content))
		fixture.Must(t, err)
		source, err := Open(t.Context(), file(t, "t.csv", "id,x\n#a,5\nb,6\n"), nil)
		fixture.Must(t, err)
		set, err := source.Read(Layout{Size: 1})
		fixture.Must(t, err)
		list.Label(set)
		if got, err := dumpSet(t, set); err != nil {
			fixture.Fails(t, err, want)
		} else if got != want {
			t.Errorf("%q gives %s, want %s", content, got, want)
		}
	}
}

// row is a PNG file one pixel high.
func row(t *testing.T, pixels ...color.NRGBA) string {
	picture := image.NewNRGBA(image.Rect(0, 0, len(pixels), 1))
	for x, pixel := range pixels {
		picture.Set(x, 0, pixel)
	}
	var data strings.Builder
	fixture.Must(t, png.Encode(&data, picture))
	return data.String()
}

func TestPicturesLabelledByName(t *testing.T) {
	grey := row(t, color.NRGBA{9, 9, 9, 255})
	source, err := Open(t.Context(), fixture.Tree(t, map[string]string{"2.png": grey, "10.png": grey}), nil)
	fixture.Must(t, err)
	const labelled = "10.png:dog[9] 2.png:cat[9]"
	for content, want := range map[string]string{
		"file,label\n2.png,cat\n7.png,cat\n10.png,dog\n":     labelled,
		"id,label\n2,cat\n10,dog\n":                          labelled,
		"path,label\nC:\\x\\2.png,cat\nx/10.png,dog\n":       labelled,
		"file,label\n2.png,cat\n1.png,dog\n":                 `no label for "10.png"`,
		"file,label\na/2.png,cat\nb/2.png,dog\n10.png,dog\n": `"2.png", or two that differ`,
	} {
		list, err := OpenList(t.Context(), file(t, "labels", content))
		fixture.Must(t, err)
		set, err := source.Read(Layout{Size: 1})
		fixture.Must(t, err)
		list.Label(set)
		if got, err := dumpSet(t, set); err != nil {
			fixture.Fails(t, err, want)
		} else if got != want {
			t.Errorf("%q gives %s, want %s", content, got, want)
		}
	}
}

func TestPictures(t *testing.T) {
	grey, orange := color.NRGBA{9, 9, 9, 255}, color.NRGBA{255, 128, 0, 255}
	var photo strings.Builder
	fixture.Must(t, jpeg.Encode(&photo, image.NewGray(image.Rect(0, 0, 2, 1)), nil))
	for _, c := range []struct {
		files map[string]string
		size  int
		want  string
	}{
		{map[string]string{"a.png": row(t, grey, orange)}, 6, "a.png:[9 9 9 255 128 0]"},
		{map[string]string{"dog/a.png": row(t, grey, grey), "cat/old/b.JPG": photo.String(), ".DS_Store": "", "cat/notes.txt": ""}, 2,
			"cat/old/b.JPG:cat[0 0] dog/a.png:dog[9 9]"},
		{map[string]string{"a.png": row(t, grey, orange)}, 2, "a.png: it is in colour"},
		{map[string]string{"a.png": row(t, color.NRGBA{A: 7})}, 3, "transparent"},
		{map[string]string{"a.png": row(t, grey), "b.png": row(t, grey, grey)}, 1, "b.png: it is 2 wide"},
		{map[string]string{"a.png": row(t, grey)}, 4, "resize it"},
		{map[string]string{"a.png": row(t, grey), "dog/b.png": row(t, grey)}, 1, "only one is in the folder of a class"},
		{map[string]string{"a.png": row(t, grey), "b.webp": ""}, 1, "b.webp: only PNG and JPEG"},
	} {
		got, err := dump(t, fixture.Tree(t, c.files), Layout{Size: c.size})
		if err != nil {
			fixture.Fails(t, err, c.want)
		} else if got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

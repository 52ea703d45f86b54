package images

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func read(t *testing.T, text string, pixels int) ([]Image, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "images.csv")
	if err := os.WriteFile(path, []byte(text), 0o666); err != nil {
		t.Fatal(err)
	}
	return Read(path, pixels, 3)
}

func TestReadAsPeopleSave(t *testing.T) {
	for name, text := range map[string]string{
		"plain":           "2,0.5,7\n0,1,255",
		"header":          "label,1x1,1x2\n2,0.5,7\n0,1,255\n",
		"numbered header": "Label,0,1\n2,0.5,7\n0,1,255\n",
		"label last":      "a,b,class\n0.5,7,2\n1,255,0\n",
		"title":           "Café digits,,\n\nlabel,a,b\n2,0.5,7\n0,1,255\n",
		"joined files":    "label,a,b\n2,0.5,7\nlabel,a,b\n0,1,255\n",
		"comments":        "# 1 2\n2,0.5,7\n# more\n0,1,255\n",
		"windows":         "\ufeff2, 0.5, 7 ,\r\n\r\n0,1,255,\r\n",
		"decimal comma":   "label;a;b\n2;0,5;7\n0;1;255\n",
		"pandas":          ",a,b,label\n0,0.5,7,2\n1,1,255,0\n",
		"numpy":           "2.0e+00,5.0e-01,7.0e+00\n0.0e+00,1.0e+00,2.55e+02\n",
	} {
		got, err := read(t, text, 2)
		if err != nil || len(got) != 2 || got[0].Label != 2 || got[1].Label != 0 ||
			!slices.Equal(got[0].Pixels, []float64{0.5, 7}) || !slices.Equal(got[1].Pixels, []float64{1, 255}) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestReadSkipsColumnNumbers(t *testing.T) {
	got, err := read(t, "0,1,2,3,4,5,6,7,8,9\n1,0,0,0,0,0,0,0,0,9\n", 9)
	if err != nil || len(got) != 1 || got[0].Label != 1 || got[0].Line != 2 {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestReadRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"label,a,b\n":               "images.csv: no images",
		"1,2,4\n1,2\n":              "images.csv:2: expected 3 cells",
		"3,0,0\n":                   "images.csv:1: the label 3 is not",
		"0.5,0,0\n":                 "the label 0.5 is not",
		"cat,0,0\n1,0,0\n":          `images.csv:1: column 1: "cat"`,
		"1,x,y\n1,0,0\n":            `images.csv:1: column 2: "x"`,
		"1,0,0\n1,NaN,0\n":          `images.csv:2: column 2: "NaN"`,
		"1,0,0\n1,,0\n":             `images.csv:2: column 2: ""`,
		"1,0,0\ntotal,a,b\n":        "images.csv:2: column 1",
		"label;a;b\n1;1,250;0\n":    "thousands separator",
		"label,a,b,c\n0,1,10,200\n": "but found 4",
		"1,0,0\n#N/A,0,0\n":         "images.csv:2: column 1",
	} {
		if _, err := read(t, text, 2); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

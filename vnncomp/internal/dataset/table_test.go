package dataset

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/fixture"
)

// dump reads a file or folder, and writes each sample as id:label[values].
func dump(t *testing.T, path string, layout Layout, arrays ...string) (string, error) {
	t.Helper()
	source, err := Open(t.Context(), path, arrays)
	if err != nil {
		return "", err
	}
	set, err := source.Read(layout)
	if err != nil {
		return "", err
	}
	return dumpSet(t, set)
}

func dumpSet(t *testing.T, set *Set) (string, error) {
	t.Helper()
	survey, err := set.Survey(t.Context(), func(Sample) {})
	if err != nil {
		return "", err
	}
	var samples []string
	for i := range survey.Len {
		sample, err := set.At(i)
		fixture.Must(t, err)
		values, err := sample.Values()
		if err != nil {
			return "", err
		}
		samples = append(samples, fmt.Sprint(sample.ID, ":", strings.Join(sample.Label, "+"), values))
	}
	return strings.Join(samples, " "), nil
}

func file(t *testing.T, name, content string) string {
	t.Helper()
	return filepath.Join(fixture.Tree(t, map[string]string{name: content}), name)
}

func TestTablesAsPeopleSave(t *testing.T) {
	const plain, withIDs = ":2[0.5 7] :0[1 255]", "0:2[0.5 7] 1:0[1 255]"
	for _, c := range []struct{ name, text, want string }{
		{"plain", "2,0.5,7\n0,1,255", plain},
		{"header", "label,1x1,1x2\n2,0.5,7\n0,1,255\n", plain},
		{"numbered header", "Label,0,1\n2,0.5,7\n0,1,255\n", plain},
		{"label last", "a,b,class\n0.5,7,2\n1,255,0\n", plain},
		{"label named y", "a,b,y\n0.5,7,2\n1,255,0\n", plain},
		{"feature named y", "kind,x,y\n2,0.5,7\n0,1,255\n", plain},
		{"title", "Café digits,,\n\nlabel,a,b\n2,0.5,7\n0,1,255\n", plain},
		{"units", "a,b,label\ncm,cm,-\n0.5,7,2\n1,255,0\n", plain},
		{"joined files", "label,a,b\n2,0.5,7\nlabel,a,b\n0,1,255\n", plain},
		{"comments", "# 1 2\n2,0.5,7\n# more\n0,1,255\n", plain},
		{"windows", "\ufeff2, 0.5, 7 ,\r\n\r\n0,1,255,\r\n", plain},
		{"decimal comma", "label;a;b\n2;0,5;7\n0;1;255\n", plain},
		{"blanks", "# a b label\n5e-1  7 2\n 1 255 0\n", plain},
		{"pandas", ",a,b,label\n0,0.5,7,2\n1,1,255,0\n", withIDs},
		{"R", "\"a\",\"b\",\"label\"\n\"0\",0.5,7,2\n\"1\",1,255,0\n", withIDs},
		{"id", "a,patient_id,b,target\n0.5,0,7,2\n1,1,255,0\n", withIDs},
		{"counted rows", "0,2,0.5,7\n1,0,1,255\n", withIDs},
		{"file names", "a.png,2,0.5,7\nb.png,0,1,255\n", "a.png:2[0.5 7] b.png:0[1 255]"},
		{"class names", "a,kind,b\n0.5,cat,7\n1,dog,255\n", ":cat[0.5 7] :dog[1 255]"},
		{"notes", "```csv\nlabel,a,b,note\n2,0.5,7,ok\n0,1,255,ok\n```\n", plain},
		{"y and notes", "a,b,y,note\n0.5,7,2,ok\n1,255,0,ok\n", plain},
		{"no labels", "0.5,7\nTrue,−3\n", ":[0.5 7] :[1 -3]"},
		{"ids and no labels", "id,a,b\n7,0.5,7\n", "7:[0.5 7]"},
	} {
		if got, err := dump(t, file(t, "t.csv", c.text), Layout{Size: 2}); got != c.want {
			t.Errorf("%s: got %s, %v, want %s", c.name, got, err, c.want)
		}
	}
}

func TestColumnsByFlags(t *testing.T) {
	path := file(t, "t.csv.gz", "who,a,low,note,b,high\n9,1,2,x,3,4\n")
	got, err := dump(t, path, Layout{Size: 2, LabelColumns: []string{"LOW", "last"}, IDColumn: "1", SkipColumns: []string{"note"}})
	if want := "9:2+4[1 3]"; got != want {
		t.Errorf("got %s, %v, want %s", got, err, want)
	}
	got, err = dump(t, path, Layout{Size: 2, InputColumns: []string{"b", "a"}})
	if want := ":[3 1]"; got != want {
		t.Errorf("got %s, %v, want %s", got, err, want)
	}
	_, err = dump(t, path, Layout{Size: 2, LabelColumns: []string{"price"}})
	fixture.Fails(t, err, `--label-column: there is no column "price"`)
	_, err = dump(t, path, Layout{Size: 2, LabelColumns: []string{"who"}, IDColumn: "first"})
	fixture.Fails(t, err, "named twice")
}

func TestColumnNumbersAreNoSample(t *testing.T) {
	got, err := dump(t, file(t, "t.csv", "0,1,2,3,4,5,6,7,8,9\n1,0,0,0,0,0,0,0,0,9\n"), Layout{Size: 9})
	if want := ":1[0 0 0 0 0 0 0 0 9]"; got != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestTablesRefused(t *testing.T) {
	for text, want := range map[string]string{
		"label,a,b\n":               "t.csv: no samples",
		"1,2,4\n1,2\n":              "t.csv:2: expected 3 cells",
		"label,a,b\n1,2\n":          "t.csv:2: expected 3 cells",
		"1,2,\n0,3,\n":              "t.csv:1: the last cell is empty",
		"label,a\n1,2\n":            "with the label in column 1",
		"1,x,y\n1,0,0\n":            `t.csv:1: column 2: "x"`,
		"1,0,0\n1,NaN,0\n":          `t.csv:2: column 2: "NaN"`,
		"1,0,0\n1,,0\n":             `t.csv:2: column 2: ""`,
		"1,0,0\ntotal,a,b\n":        "t.csv:2: column 2",
		"label;a;b\n1;1,250;0\n":    "thousands separator",
		"label,a,b,c\n0,1,10,200\n": "but found 4",
		"\x00\x01\x02":              "expected a table of text, an NPY",
	} {
		_, err := dump(t, file(t, "t.csv", text), Layout{Size: 2})
		fixture.Fails(t, err, want)
	}
}

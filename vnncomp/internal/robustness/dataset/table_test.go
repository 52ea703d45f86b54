package dataset

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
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
		{"ids with #", "name,a,b,label\n#x,0.5,7,2\n# a note, of sorts\ny,1,255,0\n", "#x:2[0.5 7] y:0[1 255]"},
		{"all ids with #", "id,a,b,label\n#1,0.5,7,2\n# 2,1,255,0\n", "#1:2[0.5 7] # 2:0[1 255]"},
		{"all ids with #, no header", "#x 2 0.5 7\n#y 0 1 255\n", "#x:2[0.5 7] #y:0[1 255]"},
		{"classes with #", "label,a,b\n#f00,0.5,7\nnone,1,255\n", ":#f00[0.5 7] :none[1 255]"},
		{"column named #", "#,a,b,label\n0,0.5,7,2\n1,1,255,0\n", withIDs},
		{"sample taken out", "2,0.5,7\n#1,3,4\n# 1,3,4\n0,1,255\n", plain},
		{"savetxt header", "# a,b,y\n0.5,7,2\n1,255,0\n", plain},
		{"numbers for names", "label,400,410\n2,0.5,7\n0,1,255\n", plain},
		{"numbered but for the label", "0,1,y\n0.5,7,2\n1,255,0\n", plain},
		{"numbered with an index", "Unnamed: 0,0,1\n0,0.5,7\n1,1,255\n", "0:[0.5 7] 1:[1 255]"},
		{"numbered over floats", "0,1\n" + strings.Repeat("0.5,7.0\n", 5), strings.Repeat(" :[0.5 7]", 5)[1:]},
		{"counting sample", "0.0,1.0\n0.5,7.0\n", ":[0 1] :[0.5 7]"},
		{"counting sample under a header", "a,b\n0,1\n5,7\n", ":[0 1] :[5 7]"},
		{"truth values first", "True,False\n0.5,7\n", ":[1 0] :[0.5 7]"},
		{"truth values only", "a,b\nTrue,False\nFalse,False\n", ":[1 0] :[0 0]"},
		{"mostly text", "id,p,q,label,a,b\nx,red,big,cat,0.5,7\ny,red,big,dog,1,255\n", "x:cat[0.5 7] y:dog[1 255]"},
		{"class named like a column", "index,0.5,7\nindex,1,255\n", ":index[0.5 7] :index[1 255]"},
		{"notes with gaps", "label,a,b,note\n2,0.5,7,\n0,1,255,ok\n", plain},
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

func TestNumberedHeaders(t *testing.T) {
	for _, c := range []struct {
		text   string
		header *bool
		want   string
	}{
		{"0,1,2,3\n5.1,3.5,1.4,2\n", nil, ":[5.1 3.5 1.4 2]"},
		{"0,1,2,3\n5.1,3.5,1.4,0.2\n0,1,2,3\n5.0,3.0,1.0,0.5\n", nil, ":[5.1 3.5 1.4 0.2] :[5 3 1 0.5]"},
		{"0,0,1,2,3\n2,5.1,3.5,1.4,0.2\n", nil, ":2[5.1 3.5 1.4 0.2]"},
		{"0,1,2,3,kind\n5.1,3.5,1.4,0.2,cat\n", nil, ":cat[5.1 3.5 1.4 0.2]"},
		{"0,1,2,3\n5,3,1,0\n", nil, "give --header or --no-header"},
		{"0.0,1.0,2.0,3.0\n5.1,3.5,1.4,0.2\n", nil, "give --header or --no-header"},
		{"0,1,2,3\n5,3,1,0\n0,1,2,3\n", new(true), ":[5 3 1 0] :[0 1 2 3]"},
		{"a,b,c,d\n5,3,1,0\n", new(true), ":[5 3 1 0]"},
		{"A title\n0,1,2,3\n5.1,3.5,1.4,0.2\n", new(false), ":[0 1 2 3] :[5.1 3.5 1.4 0.2]"},
		{"a,b,c,d\n5,3,1,0\n", new(false), `t.csv:1: column 1: "a"`},
	} {
		got, err := dump(t, file(t, "t.csv", c.text), Layout{Size: 4, Header: c.header})
		if err != nil {
			fixture.Fails(t, err, c.want)
		} else if got != c.want {
			t.Errorf("%q: got %s, want %s", c.text, got, c.want)
		}
	}
}

func TestTablesRefused(t *testing.T) {
	for text, want := range map[string]string{
		"label,a,b\n":                     "t.csv: no samples",
		"1,2,4\n1,2\n":                    "t.csv:2: expected 3 cells",
		"label,a,b\n1,2\n":                "t.csv:2: expected 3 cells",
		"1,2,\n0,3,\n":                    "t.csv:1: the last cell is empty",
		"label,a\n1,2\n":                  "with the label in column 1",
		"1,x,y\n1,0,0\n":                  `t.csv:1: column 2: "x"`,
		"1,0,0\n1,NaN,0\n":                `t.csv:2: column 2: "NaN"`,
		"1,0,0\n1,,0\n":                   `t.csv:2: column 2: ""`,
		"1,0,0\ntotal,a,b\n":              "t.csv:2: column 2",
		"label;a;b\n1;1,250;0\n":          "thousands separator",
		"label,a,b,c\n0,1,10,200\n":       "but found 4",
		"0,1,2\n1,5,7\n":                  "t.csv:1: this row may number the columns",
		"0,1\n0.5,0.7\n":                  "give --header or --no-header",
		"id,a,b\n1,2,3\n#2,3,4\n":         `t.csv:3: the row that starts with "#2" may be a sample`,
		"id,a,b\nx,2,3\n# y,3,4\n":        "may be a sample or a comment",
		"id,a,b,label\nx,2,3,0\n#y,3,4\n": "t.csv:3: expected 4 cells",
		"NA,NA,cat\n1,2,dog\n":            `t.csv:1: column 1: "NA" is a missing value`,
		"1,2,\n0,3,4\n":                   `t.csv:1: column 3: "" is a missing value`,
		"label,a,b\n1,2,\n":               `t.csv:2: column 3: "" is a missing value`,
		"a;b\n0,5;7\n2;1.250\n":           `t.csv:3: column 2: "1.250" may have a thousands separator`,
		"\x00\x01\x02":                    "expected a table of text, an NPY",
	} {
		_, err := dump(t, file(t, "t.csv", text), Layout{Size: 2})
		fixture.Fails(t, err, want)
	}
}

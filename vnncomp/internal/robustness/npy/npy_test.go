package npy

import (
	"slices"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

// NumPy wrote the files in testdata.
func saved(t testing.TB, name string) []byte { return []byte(fixture.Read(t, "testdata", name+".npy")) }

func cells(a *Array) string {
	var list []string
	for i := range a.Len() {
		list = append(list, a.Text(i))
	}
	return strings.Join(list, " ")
}

func TestParse(t *testing.T) {
	for name, want := range map[string]string{
		"int8": "1 -2 3 4 5 -6", "big_endian": "1 -2 3 4 5 -6", "fortran": "1 -2 3 4 5 -6",
		"half": "0.25 -0.5 0.75 1 1.25 -1.5", "text": "ö cat",
	} {
		a, err := Parse(saved(t, name))
		fixture.Must(t, err)
		if got := cells(a); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	whole := string(saved(t, "int8"))
	for file, want := range map[string]string{
		string(saved(t, "objects")): "pickled",
		string(saved(t, "record")):  "named fields",
		whole + whole:               "several arrays",
		strings.Replace(whole, "(2, 3), }                  ", "(2, 9223372036854775807), }", 1): "cut short",
		strings.Replace(whole, "(2, 3)", "(0, 3)", 1):                                           "empty",
	} {
		_, err := Parse([]byte(file))
		fixture.Fails(t, err, want)
	}
	for n := len(Magic); n < len(whole); n++ {
		_, err := Parse([]byte(whole[:n]))
		fixture.Fails(t, err, "cut short")
	}
}

func TestEncode(t *testing.T) {
	for elementType, want := range map[string]string{"float32": "-3 0.10000000149011612", "float64": "-3 0.1", "integer": "-3 0"} {
		a, err := Parse(Encode(elementType, []int{1, 2}, []float64{-3, 0.1}))
		fixture.Must(t, err)
		if got := cells(a); got != want || !slices.Equal(a.Shape, []int{1, 2}) {
			t.Errorf("%s: got %s in the shape %v", elementType, got, a.Shape)
		}
	}
}

func TestRowsAreReadInBlocks(t *testing.T) {
	const rows, width = 20000, 6
	values := make([]float64, rows*width)
	for i := range values {
		values[i] = float64(i)
	}
	rowMajor := string(Encode("float64", []int{rows, 2, 3}, values))
	for file, want := range map[string]func(row, column int) int{
		rowMajor: func(row, column int) int { return row*width + column },
		strings.Replace(rowMajor, "False", "True ", 1): func(row, column int) int { return row + rows*(column/3+2*(column%3)) },
	} {
		f, err := Open(strings.NewReader(file))
		fixture.Must(t, err)
		for _, row := range []int{7000, 7001, rows - 1, 3, 0} {
			block, first, err := f.Row(row)
			fixture.Must(t, err)
			for column := range width {
				if got := block.Number(first + column); got != float64(want(row, column)) {
					t.Errorf("row %d, column %d: got %v, want %d", row, column, got, want(row, column))
				}
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"half", "fortran", "text"} {
		f.Add(saved(f, name))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		a, err := Parse(file)
		if err != nil {
			return
		}
		size := 1
		for _, length := range a.Shape {
			size *= length
		}
		if a.Len() != size {
			t.Errorf("the shape %v has the elements %s", a.Shape, cells(a))
		}
		cells(a)
	})
}

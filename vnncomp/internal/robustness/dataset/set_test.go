package dataset

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func open(t *testing.T, path string, size int) *Set {
	t.Helper()
	source, err := Open(t.Context(), path, nil)
	fixture.Must(t, err)
	set, err := source.Read(Layout{Size: size})
	fixture.Must(t, err)
	return set
}

func liveMemory() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestLongFilesStayOnDisk(t *testing.T) {
	const rows, size = 20000, 100 // sample i has the label i%7, and every value is i
	var text strings.Builder
	var values, labels, joined []float64
	for i := range rows {
		fmt.Fprint(&text, i%7, strings.Repeat(","+strconv.Itoa(i), size), "\r\n")
		sample := slices.Repeat([]float64{float64(i)}, size)
		values, labels = append(values, sample...), append(labels, float64(i%7))
		joined = append(append(joined, labels[i]), sample...)
	}
	for _, path := range []string{
		file(t, "t.csv", text.String()),
		file(t, "t.csv.gz", text.String()),
		file(t, "t.npy", array([]int{rows, size + 1}, joined...)),
		file(t, "t.npz", archive(t, map[string]string{"x": array([]int{rows, size}, values...), "y": array([]int{rows}, labels...)})),
	} {
		before := liveMemory()
		set := open(t, path, size)
		survey, err := set.Survey(t.Context(), func(Sample) {})
		fixture.Must(t, err)
		if survey.Len != rows || survey.Least != 0 || survey.Greatest != rows-1 || !survey.Whole || len(survey.Drawn) != 20 {
			t.Errorf("%s: got %+v", path, survey)
		}
		samples, wanted := survey.Drawn, []int{0, 12345, 12345, rows - 1, 5}
		for _, i := range wanted {
			sample, err := set.At(i)
			fixture.Must(t, err)
			samples = append(samples, sample)
		}
		for k, sample := range samples {
			got, err := sample.Values()
			fixture.Must(t, err)
			i := int(got[0])
			if k >= 20 && i != wanted[k-20] || !slices.Equal(got, slices.Repeat(got[:1], size)) || sample.Label[0] != strconv.Itoa(i%7) {
				t.Errorf("%v has the label %v and the values %v", sample.Place, sample.Label, got)
			}
		}
		if held := liveMemory() - before; held > 4<<20 {
			t.Errorf("%s takes %d bytes", path, held)
		}
		runtime.KeepAlive(set)
	}
}

func TestFaultsFarDownAreFound(t *testing.T) {
	rows := strings.Repeat("0,0.25,0.5\n", 100000)
	for last, want := range map[string]string{
		"0,0.25\n":       "t.csv:100001: expected 3 cells",
		"0,NA,0.5\n":     `t.csv:100001: column 2: "NA" is a missing value`,
		"0,\"0.25,0.5\n": "t.csv:100001: a quote is not closed",
	} {
		_, err := open(t, file(t, "t.csv", rows+last), 2).Survey(t.Context(), func(Sample) {})
		fixture.Fails(t, err, want)
	}
}

func TestAFileThatChangesIsNotRead(t *testing.T) {
	path := file(t, "t.csv", "0,0.25,0.5\n")
	set := open(t, path, 2)
	fixture.Must(t, os.WriteFile(path, []byte("1,0.5,0.5\n"+"1,0.5,0.5\n"), 0o666))
	_, err := set.At(0)
	fixture.Fails(t, err, "t.csv: the file was changed")
}

func FuzzTable(f *testing.F) {
	for _, seed := range []string{"id,a,b,label\n#x,1,2,0\ny,3,4,1\n", "0,1,2\n1.5,2.5,3.5\n", "# a b y\n1 2 3\n", "t\n\"a\";b\n0,5;;\n", ",label\n0,1\n"} {
		f.Add(seed, uint8(0))
	}
	f.Fuzz(func(t *testing.T, text string, header uint8) {
		path := file(t, "t.csv", text)
		got, err := dump(t, path, Layout{Size: 2, Header: []*bool{nil, new(true), new(false)}[header%3]})
		if err == nil && got == "" {
			t.Errorf("%q gives no sample and no error", text)
		}
		if list, err := OpenList(t.Context(), path); err == nil {
			set := open(t, file(t, "x.csv", "id,a\nx,1\ny,2\n"), 1)
			list.Label(set)
			_, _ = set.Survey(t.Context(), func(sample Sample) {
				if len(sample.Label) == 0 {
					t.Errorf("%q gives a sample no label", text)
				}
			})
		}
	})
}

package textfile

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

func TestRowsAcrossTheScannersBuffer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, end := range []string{"\n", "\r\n", "\r"} {
		var text strings.Builder
		var want []Row
		for line := 1; text.Len() < 3<<20; line += 2 {
			word := strings.Repeat("é", random.IntN(4))
			if line == 1001 {
				word = strings.Repeat("long", 200000)
			}
			fmt.Fprintf(&text, `%d,"a""%sb",%s%[2]s`, line, end, word)
			want = append(want, Row{line, []string{fmt.Sprint(line), "a\"\nb", word}})
		}
		if got, err := Rows(save(t, "t.csv", text.String())); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("with the line end %q: got %d rows and %v, want %d", end, len(got), err, len(want))
		}
	}
}

func TestRowsPastTheLimits(t *testing.T) {
	for text, want := range map[string]string{
		"a\n" + strings.Repeat(",", MaxCells+2):   "t.csv:2: the row has more than the limit",
		"a\n" + strings.Repeat("x", maxRowSize+1): "t.csv:2: the row is longer than the limit",
	} {
		if _, err := Rows(save(t, "t.csv", text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

package differential

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"

	"deepmip/engine"
)

// counts sums up the trials of one pattern.
type counts struct {
	drawn, notRun, refused, faulty int
	// wide counts the verdicts on wide margins where no output is known to be NaN, and thin all the others.
	wide, thin [engine.Unsat + 1]int
	// causes counts why models were not compared, and why wide margins were not proved.
	causes map[string]int
}

func (c *counts) compared() int { return c.drawn - c.notRun - c.refused }

// provedShare leaves out the calls that ran out of time, so that it does not depend on the machine's speed.
func (c *counts) provedShare() float64 {
	return float64(c.wide[engine.Unsat]) / float64(max(1, c.wide[engine.Unsat]+c.wide[engine.Unknown]))
}

// particulars matches what differs between messages of the same kind: paths, names of nodes, and numbers.
var particulars = regexp.MustCompile(`\S*\.onnx:?|_\d+|-?\b\d[\d.]*(e[-+]\d+)?\b`)

func (c *counts) addCause(text string) {
	text = strings.Join(strings.Fields(particulars.ReplaceAllString(text, "")), " ")
	c.causes[text[:min(len(text), 220)]]++
}

func (c *counts) add(o outcome) {
	c.drawn++
	switch {
	case o.NotRun != "":
		c.notRun++
		c.addCause("not run: " + o.NotRun)
	case o.Refused != "":
		c.refused++
		c.addCause("refused: " + o.Refused)
	case len(o.Faults) > 0:
		c.faulty++
	}
	for _, v := range o.Verdicts {
		if !v.Wide {
			c.thin[v.Verdict]++
			continue
		}
		c.wide[v.Verdict]++
		if v.Verdict == engine.Unknown {
			c.addCause("unknown: " + v.Reason)
		}
	}
}

// tally has the counts of each pattern alone, of the models that mix several, and of all.
type tally map[string]*counts

const (
	mixedRow = "(mixed)"
	totalRow = "(total)"
)

func (all tally) add(patterns []string, o outcome) {
	row := mixedRow
	if len(patterns) == 1 {
		row = patterns[0]
	}
	for _, name := range []string{row, totalRow} {
		if all[name] == nil {
			all[name] = &counts{causes: map[string]int{}}
		}
		all[name].add(o)
	}
}

func (all tally) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "pattern\tdrawn\tnot run\trefused\tfaulty\twide: unsat\tsat\tunknown\ttimeout\tthin: unsat\tsat\tunknown\ttimeout\t")
	for _, name := range slices.Sorted(maps.Keys(all)) {
		c := all[name]
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t", name, c.drawn, c.notRun, c.refused, c.faulty)
		for _, n := range [][engine.Unsat + 1]int{c.wide, c.thin} {
			fmt.Fprintf(table, "%d\t%d\t%d\t%d\t", n[engine.Unsat], n[engine.Sat], n[engine.Unknown], n[engine.Timeout])
		}
		fmt.Fprintln(table)
	}
	table.Flush()
	return text.String()
}

// commonCauses lists, for each pattern, the most frequent reasons why something was not compared or not proved.
func (all tally) commonCauses(most int) string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(all)) {
		causes := all[name].causes
		ranked := slices.Sorted(maps.Keys(causes))
		slices.SortStableFunc(ranked, func(a, b string) int { return causes[b] - causes[a] })
		for _, cause := range ranked[:min(len(ranked), most)] {
			fmt.Fprintf(&text, "%s, %d times: %s\n", name, causes[cause], cause)
		}
	}
	return text.String()
}

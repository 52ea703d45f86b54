package report

import (
	"fmt"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/benchmark/score"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/table"
)

func ranking(b *score.Board, certifies bool) table.Table {
	title := "Ranking"
	if len(b.Unfinished) > 0 {
		title += " (incomplete)"
	}
	return tally(title, b, b.Ranking, certifies)
}

func standings(b *score.Board, benchmark *score.Benchmark, certifies bool) table.Table {
	noun := "instances"
	if len(benchmark.Instances) == 1 {
		noun = "instance"
	}
	return tally(fmt.Sprintf("%s (%d %s)", benchmark.Name, len(benchmark.Instances), noun), b, benchmark.Standings, certifies)
}

func tally(title string, b *score.Board, standings []score.Standing, certifies bool) table.Table {
	t := table.Table{Title: title, Columns: table.Columns("#Rank", "Tool", "#Run", "#Solved", "#unsat", "#sat", "#Penalties", "#Points", "#Score", "#Seconds")}
	if certifies {
		t.Columns = append(t.Columns, table.Columns("#Checked")...)
	}
	for i, s := range standings {
		row := []string{strconv.Itoa(i + 1), b.Tools[s.Tool]}
		for _, n := range []int{s.Rows, s.Unsat + s.Sat, s.Unsat, s.Sat, s.Penalties, s.Points} {
			row = append(row, strconv.Itoa(n))
		}
		row = append(row, fmt.Sprintf("%.1f", s.Score), fmt.Sprintf("%.1f", s.Seconds))
		if certifies {
			row = append(row, strconv.Itoa(s.Checked))
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

// listing makes a table with rows about single instances, each led by the instance's name.
func listing(title string, b *score.Board, columns []string, rows func(*score.Instance) [][]string) table.Table {
	t := table.Table{Title: title, Columns: table.Columns(append([]string{"Benchmark", "Network", "Property"}, columns...)...)}
	for in := range b.Instances {
		for _, cells := range rows(in) {
			t.Rows = append(t.Rows, append([]string{in.Category, in.Networks, in.Property}, cells...))
		}
	}
	return t
}

func disagreements(b *score.Board) table.Table {
	return listing("Disagreements", b, []string{"unsat", "sat (witness)"}, func(in *score.Instance) [][]string {
		if !in.Disputed() {
			return nil
		}
		var unsat, sat []string
		for tool, a := range in.Answers {
			switch {
			case a == nil:
			case a.Class == suite.Unsat:
				unsat = append(unsat, b.Tools[tool])
			case a.Class == suite.Sat:
				sat = append(sat, fmt.Sprintf("%s (%v)", b.Tools[tool], a.Status))
			}
		}
		return [][]string{{strings.Join(unsat, ", "), strings.Join(sat, ", ")}}
	})
}

// differences gives every tool's answer to each instance on which the tools that ran it did not all fare alike.
func differences(b *score.Board) table.Table {
	t := listing("Where the tools differ", b, []string{"#Solved by"}, func(in *score.Instance) [][]string {
		type fate struct {
			class  suite.Class
			solved bool
		}
		fates, solved := map[fate]bool{}, 0
		var answers []string
		for _, standing := range b.Ranking {
			a := in.Answers[standing.Tool]
			answers = append(answers, answerText(a))
			if a != nil {
				fates[fate{a.Class, a.Solved()}] = true
			}
			if a.Solved() {
				solved++
			}
		}
		if len(fates) < 2 {
			return nil
		}
		return [][]string{append([]string{strconv.Itoa(solved)}, answers...)}
	})
	for _, standing := range b.Ranking {
		t.Columns = append(t.Columns, table.Column{Name: b.Tools[standing.Tool]})
	}
	return t
}

func answerText(a *score.Answer) string {
	switch {
	case a == nil:
		return "not run"
	case a.Fault != "":
		return a.Word() + ", penalised"
	}
	return fmt.Sprintf("%s, %.2f s", a.Word(), a.Seconds)
}

func faults(b *score.Board) table.Table {
	return listing("Penalties", b, []string{"Tool", "Verdict", "Reason"}, func(in *score.Instance) (rows [][]string) {
		for tool, a := range in.Answers {
			if a != nil && a.Fault != "" {
				rows = append(rows, []string{b.Tools[tool], a.Class.String(), a.Fault})
			}
		}
		return rows
	})
}

// uniques leaves out the instances that no other tool tried.
func uniques(b *score.Board) table.Table {
	return listing("Solved by one tool only", b, []string{"Tool", "Verdict", "#Seconds"}, func(in *score.Instance) (rows [][]string) {
		tried := 0
		for tool, a := range in.Answers {
			if a != nil {
				tried++
			}
			if a.Solved() {
				rows = append(rows, []string{b.Tools[tool], a.Class.String(), strconv.FormatFloat(a.Seconds, 'f', 2, 64)})
			}
		}
		if tried < 2 || len(rows) > 1 {
			return nil
		}
		return rows
	})
}

package suite

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/table"
)

// Class is what the competition's scorer makes of a result word.
type Class uint8

// The classes. The zero value claims nothing.
const (
	Unknown Class = iota
	Timeout
	Error
	Sat
	Unsat
	Classes // how many there are
)

// String returns the plainest word of the class.
func (c Class) String() string {
	return [Classes]string{"unknown", "timeout", "error", "sat", "unsat"}[c]
}

// Decided reports whether the class is a verdict.
func (c Class) Decided() bool { return c == Sat || c == Unsat }

// Classify returns the class of a result word, and false for a word that the scorer refuses.
func Classify(word string) (Class, bool) {
	word = strings.ToLower(word)
	starts := func(prefix string) bool { return strings.HasPrefix(word, prefix) }
	switch {
	case starts("unsat"), word == "holds":
		return Unsat, true
	case starts("sat"), word == "violated":
		return Sat, true
	case starts("timeout"), starts("timed-out"), starts("run_instance_timeout"), starts("prepare_instance_timeout"):
		return Timeout, true
	case word == "error", starts("error_exit_code_"):
		return Error, true
	case word == "", word == "unknown", starts("no_result_in_file"), starts("prepare_instance_error_"), starts("error_nonmaximal"):
		return Unknown, true
	}
	return Unknown, false
}

// Outcome is how a tool's run on an instance ended.
type Outcome struct {
	Word             string
	Prepare, Seconds float64 // Seconds is -1 if the tool was not run
}

// Class returns the class of the outcome's word.
func (o Outcome) Class() Class {
	class, _ := Classify(o.Word)
	return class
}

// Result is a row of results.csv.
type Result struct {
	Instance
	Outcome
}

// Cells returns the row in the official columns, with its names protected against spreadsheets.
func (r Result) Cells() []string {
	seconds := func(s float64) string { return strconv.FormatFloat(s, 'f', 6, 64) }
	return []string{Protect(r.Category), Protect(r.Networks()), Protect(r.Property), seconds(r.Prepare), r.Word, seconds(r.Seconds)}
}

// Protect puts an apostrophe before a name that a spreadsheet would run as a formula. So that reading
// can undo this, such a name gets one more if it already begins with apostrophes.
func Protect(name string) string {
	if bare := strings.TrimLeft(name, "'"); table.EscapeCell(bare) != bare {
		return "'" + name
	}
	return name
}

// unprotect is the inverse of Protect.
func unprotect(cell string) string {
	if name := strings.TrimPrefix(cell, "'"); Protect(name) == cell {
		return name
	}
	return cell
}

// ReadResults reads a results.csv of any year.
func ReadResults(file string) ([]Result, error) {
	var results []Result
	columns := []string{"category", "onnx", "vnnlib", "prepare_seconds", "result", "run_seconds"}
	err := readTable(file, columns, func(cells []string) error {
		if cells[0] == "" {
			return errors.New("the category is empty")
		}
		in, err := newInstance(unprotect(cells[0]), unprotect(cells[1]), unprotect(cells[2]))
		if err != nil {
			return err
		}
		out := Outcome{Word: cells[4]}
		if _, ok := Classify(out.Word); !ok {
			return fmt.Errorf("%q is not a result such as sat, unsat, timeout, unknown or error", out.Word)
		}
		if out.Prepare, err = parseSeconds(cells[3]); err != nil {
			return err
		}
		out.Seconds, err = parseSeconds(cells[5])
		results = append(results, Result{in, out})
		return err
	})
	return results, err
}

package cli

import "fmt"

// strictFlag lets a script tell a verdict by the exit code.
type strictFlag struct {
	Strict bool `help:"Exit with 10 if the property is violated, and with 20 if it is undecided."`
}

// exitStatus is an outcome that the command's output has already told, and its exit code.
type exitStatus int

// The exit codes of --strict.
const (
	exitViolated  exitStatus = 10
	exitUndecided exitStatus = 20
)

func (s exitStatus) Error() string { return fmt.Sprint("exit code ", int(s)) }

// outcome is what a command returns once it has printed its verdicts. A violation counts first.
func (f strictFlag) outcome(violated, undecided bool) error {
	switch {
	case f.Strict && violated:
		return exitViolated
	case f.Strict && undecided:
		return exitUndecided
	}
	return nil
}

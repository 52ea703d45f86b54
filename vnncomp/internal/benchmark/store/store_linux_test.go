package store

import (
	"syscall"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestARowThatDoesNotFitLeavesNoTrace(t *testing.T) {
	s := open(t, copyFormat1(t))
	before := fixture.Read(t, s.results())
	var limit syscall.Rlimit
	fixture.Must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	fixture.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(len(before)) + 10, Max: limit.Max}))
	err := s.Record(s.Entries[2], suite.Outcome{Word: "unsat"})
	fixture.Must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
	fixture.Fails(t, err, "file too large")
	if after := fixture.Read(t, s.results()); after != before || s.Entries[2].Outcome != nil {
		t.Errorf("results.csv became\n%s", after)
	}
}

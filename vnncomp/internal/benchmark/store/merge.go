package store

import (
	"fmt"
	"os"

	"deepmip/vnncomp/internal/common/suite"
)

// Merge copies the rows of another folder, with their witnesses, certificates and logs. Where both have a
// row the one here stays, so merging twice changes nothing.
func (s *Store) Merge(from *Contents) error {
	if conflict := from.Settings.conflict(s.Settings); conflict != "" {
		return fmt.Errorf("%s was made with %s: it cannot be merged with the others", from.Dir, conflict)
	}
	entries, err := s.Plan(from.Entries)
	if err != nil {
		return err
	}
	for i, theirs := range from.Entries {
		ours := entries[i]
		switch {
		case theirs.Outcome == nil:
		case ours.Outcome == nil:
			if err := s.copyFiles(ours, from, theirs); err != nil {
				return err
			}
			ours.Outcome = theirs.Outcome
		case contradict(ours.Outcome.Class(), theirs.Outcome.Class()):
			return fmt.Errorf("%s says %s on %v, where an earlier folder says %s", from.Dir, theirs.Outcome.Word, ours.Key(), ours.Outcome.Word)
		}
	}
	return s.Rewrite()
}

func contradict(a, b suite.Class) bool { return a.Decided() && b.Decided() && a != b }

func (s *Store) copyFiles(ours *Entry, from *Contents, theirs *Entry) error {
	var data [3][]byte
	for i, file := range []string{from.Witness(theirs), from.Log(theirs), from.Certificate(theirs)} {
		var err error
		if data[i], err = os.ReadFile(file); err != nil && !os.IsNotExist(err) {
			return err
		}
	}
	if err := s.AttachCertificate(ours, data[2], from.Checked(theirs)); err != nil {
		return err
	}
	return s.Attach(ours, data[0], data[1])
}

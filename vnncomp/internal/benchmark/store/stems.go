package store

import (
	"strconv"
	"strings"

	"deepmip/vnncomp/internal/common/suite"
)

// stems gives each instance a name for its files that no other in its category has.
type stems struct {
	taken map[string]bool
	tried map[string]int // how many numbers each plain stem has used up
}

func newStems(entries []*Entry) stems {
	s := stems{make(map[string]bool), make(map[string]int)}
	for _, e := range entries {
		s.taken[stemKey(e.Category, e.Stem)] = true
	}
	return s
}

// stemKey ignores case, as some file systems do.
func stemKey(category, stem string) string { return strings.ToLower(category + "/" + stem) }

// next returns the competition's stem for an instance, with ~2, ~3 and so on if that is taken.
func (s stems) next(in suite.Instance) string {
	plain := safeName(in.WitnessStems()[0])
	key := stemKey(in.Category, plain)
	for {
		s.tried[key]++
		stem := plain
		if n := s.tried[key]; n > 1 {
			stem += "~" + strconv.Itoa(n)
		}
		if key := stemKey(in.Category, stem); !s.taken[key] {
			s.taken[key] = true
			return stem
		}
	}
}

// safeName makes a stem fit in one file name, with room for a number and a suffix.
func safeName(stem string) string {
	stem = strings.ReplaceAll(strings.ReplaceAll(stem, "/", "_"), `\`, "_")
	return strings.ToValidUTF8(stem[:min(len(stem), 230)], "")
}

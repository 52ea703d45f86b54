package score

import (
	"math"
	"path"
	"path/filepath"
	"slices"

	"deepmip/vnncomp/internal/suite"
)

// shelf finds the files that a row of results refers to, which may be from another machine.
type shelf struct {
	lists    map[string][]suite.List // by category
	timeouts map[string]map[suite.Key]float64
}

func newShelf(paths []string) (*shelf, error) {
	s := &shelf{make(map[string][]suite.List), make(map[string]map[suite.Key]float64)}
	for _, at := range paths {
		for _, version := range suite.Versions {
			lists, err := suite.Find(at, version)
			if err != nil {
				return nil, err
			}
			for _, list := range lists {
				if !slices.Contains(s.lists[list.Category], list) {
					s.lists[list.Category] = append(s.lists[list.Category], list)
				}
			}
		}
	}
	return s, nil
}

// folders lists where the row's edition of its benchmark is on the shelf.
func (s *shelf) folders(in suite.Instance) []string {
	_, version, _ := in.Split(in.Property)
	var folders []string
	for _, list := range s.lists[in.Category] {
		dir := filepath.ToSlash(filepath.Dir(list.File))
		_, edition, _ := in.Split(dir + "/")
		// Rows and folders from before there were editions are of the first.
		if max(edition, suite.Versions[0]) == max(version, suite.Versions[0]) {
			folders = append(folders, dir)
		}
	}
	return folders
}

// locate returns the instance with its files on the shelf, or else where the row says.
func (s *shelf) locate(in suite.Instance) (suite.Instance, bool) {
	for _, folder := range s.folders(in) {
		moved := in.MapPaths(func(p string) string {
			_, _, below := in.Split(p)
			return path.Join(folder, below)
		})
		if found, err := moved.Located(); err == nil {
			return found, true
		}
	}
	found, err := in.Located()
	return found, err == nil
}

// deadline returns the seconds after which a verdict no longer counts. Only the rules of 2026
// have one, and the rows of that year are those in a folder of an edition.
func (s *shelf) deadline(in suite.Instance) float64 {
	if in.Timeout > 0 {
		return in.Timeout
	}
	if folder, version, _ := in.Split(in.Property); version != "" {
		for _, dir := range append(s.folders(in), path.Join(folder, version)) {
			if timeout, ok := s.timeoutsIn(dir, in.Category)[in.Key()]; ok {
				return timeout
			}
		}
	}
	return math.Inf(1)
}

func (s *shelf) timeoutsIn(dir, category string) map[suite.Key]float64 {
	if s.timeouts[dir] == nil {
		s.timeouts[dir] = make(map[suite.Key]float64)
		// Without a readable list, no deadline is known.
		instances, _ := suite.ReadList(suite.List{Category: category, File: path.Join(dir, "instances.csv")})
		for _, in := range instances {
			s.timeouts[dir][in.Key()] = max(s.timeouts[dir][in.Key()], in.Timeout)
		}
	}
	return s.timeouts[dir]
}

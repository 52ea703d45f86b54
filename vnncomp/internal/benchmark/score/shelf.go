package score

import (
	"maps"
	"math"
	"path"
	"path/filepath"
	"slices"
	"sync"

	"deepmip/vnncomp/internal/common/suite"
)

// shelf finds the files that a row of results refers to, which may be from another machine.
type shelf struct {
	lists    map[string][]suite.List              // by category
	timeouts map[suite.List]map[suite.Key]float64 // by key without a category
}

func newShelf(paths []string) (*shelf, error) {
	s := &shelf{make(map[string][]suite.List), make(map[suite.List]map[suite.Key]float64)}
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

// matchShelf finds by its instances each category that the shelf lacks by name.
func (b *Board) matchShelf(s *shelf) {
	if len(s.lists) == 0 {
		return
	}
	shelved := sync.OnceValue(s.rosters)
	adopted := make(map[string][]suite.List)
	for _, benchmark := range b.Benchmarks {
		instances, categories := benchmark.roster()
		missing := slices.DeleteFunc(slices.Clone(categories), s.has)
		if len(missing) == 0 {
			continue
		}
		name := ""
		if i := slices.IndexFunc(categories, s.has); i >= 0 {
			name = categories[i]
		} else if name = instances.closest(shelved()); name == "" || b.hasBenchmark(name) {
			continue
		}
		for _, category := range missing {
			adopted[category] = s.lists[name]
			b.notef("The files of %s are taken from the benchmark %s.", category, name)
		}
	}
	maps.Copy(s.lists, adopted)
}

func (b *Board) hasBenchmark(name string) bool {
	return slices.ContainsFunc(b.Benchmarks, func(benchmark *Benchmark) bool { return benchmark.Name == name })
}

// roster returns a benchmark's instances, and the categories under which the tools ran them.
func (benchmark *Benchmark) roster() (instances roster, categories []string) {
	instances = roster{}
	for _, in := range benchmark.Instances {
		instances.add(in.Key)
		for _, a := range in.Answers {
			if a != nil && !slices.Contains(categories, a.claim.Category) {
				categories = append(categories, a.claim.Category)
			}
		}
	}
	return instances, categories
}

func (s *shelf) has(category string) bool { return len(s.lists[category]) > 0 }

func (s *shelf) rosters() map[string]roster {
	rosters := make(map[string]roster)
	for category, lists := range s.lists {
		rosters[category] = roster{}
		for _, list := range lists {
			instances, _ := suite.ReadList(list) // an unreadable list matches nothing
			for _, in := range instances {
				rosters[category].add(in.Key())
			}
		}
	}
	return rosters
}

// editions returns the lists on the shelf of the row's edition of its benchmark.
func (s *shelf) editions(in suite.Instance) []suite.List {
	_, version, _ := in.Split(in.Property)
	var lists []suite.List
	for _, list := range s.lists[in.Category] {
		_, edition, _ := suite.Instance{Category: list.Category}.Split(folderOf(list) + "/")
		// Rows and folders from before there were editions are of the first.
		if max(edition, suite.Versions[0]) == max(version, suite.Versions[0]) {
			lists = append(lists, list)
		}
	}
	return lists
}

func folderOf(list suite.List) string { return filepath.ToSlash(filepath.Dir(list.File)) }

// locate returns the instance with its files on the shelf, or else where the row says.
func (s *shelf) locate(in suite.Instance) (suite.Instance, bool) {
	for _, list := range s.editions(in) {
		moved := in.MapPaths(func(p string) string {
			_, _, below := in.Split(p)
			return path.Join(folderOf(list), below)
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
		own := suite.List{Category: in.Category, File: path.Join(folder, version, "instances.csv")}
		for _, list := range append(s.editions(in), own) {
			if timeout, ok := s.timeoutsIn(list)[unnamed(in.Key())]; ok {
				return timeout
			}
		}
	}
	return math.Inf(1)
}

func (s *shelf) timeoutsIn(list suite.List) map[suite.Key]float64 {
	if s.timeouts[list] == nil {
		timeouts := make(map[suite.Key]float64)
		instances, _ := suite.ReadList(list) // without a readable list, no deadline is known
		for _, in := range instances {
			key := unnamed(in.Key())
			timeouts[key] = max(timeouts[key], in.Timeout)
		}
		s.timeouts[list] = timeouts
	}
	return s.timeouts[list]
}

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

// catalogue holds the lists of instances of the benchmarks on this machine. It finds the files that a row of
// results refers to, even if the row was written on another machine.
type catalogue struct {
	lists    map[string][]suite.List              // by category
	timeouts map[suite.List]map[suite.Key]float64 // by key without a category
}

func newCatalogue(paths []string) (*catalogue, error) {
	c := &catalogue{make(map[string][]suite.List), make(map[suite.List]map[suite.Key]float64)}
	for _, at := range paths {
		for _, version := range suite.Versions {
			lists, err := suite.Find(at, version)
			if err != nil {
				return nil, err
			}
			for _, list := range lists {
				if !slices.Contains(c.lists[list.Category], list) {
					c.lists[list.Category] = append(c.lists[list.Category], list)
				}
			}
		}
	}
	return c, nil
}

// matchCatalogue looks for each category of the results whose name is not in the catalogue. It takes the
// benchmark that has most of the same instances.
func (b *Board) matchCatalogue(c *catalogue) {
	if len(c.lists) == 0 {
		return
	}
	catalogued := sync.OnceValue(c.instanceSets)
	adopted := make(map[string][]suite.List)
	for _, benchmark := range b.Benchmarks {
		instances, categories := benchmark.instanceSet()
		missing := slices.DeleteFunc(slices.Clone(categories), c.has)
		if len(missing) == 0 {
			continue
		}
		name := ""
		if i := slices.IndexFunc(categories, c.has); i >= 0 {
			name = categories[i]
		} else if name = instances.closest(catalogued()); name == "" || b.hasBenchmark(name) {
			continue
		}
		for _, category := range missing {
			adopted[category] = c.lists[name]
			b.notef("The files of %s are taken from the benchmark %s.", category, name)
		}
	}
	maps.Copy(c.lists, adopted)
}

func (b *Board) hasBenchmark(name string) bool {
	return slices.ContainsFunc(b.Benchmarks, func(benchmark *Benchmark) bool { return benchmark.Name == name })
}

// instanceSet returns a benchmark's instances, and the categories under which the tools ran them.
func (benchmark *Benchmark) instanceSet() (instances instanceSet, categories []string) {
	instances = instanceSet{}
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

func (c *catalogue) has(category string) bool { return len(c.lists[category]) > 0 }

func (c *catalogue) instanceSets() map[string]instanceSet {
	instanceSets := make(map[string]instanceSet)
	for category, lists := range c.lists {
		instanceSets[category] = instanceSet{}
		for _, list := range lists {
			instances, _ := suite.ReadList(list) // an unreadable list matches nothing
			for _, in := range instances {
				instanceSets[category].add(in.Key())
			}
		}
	}
	return instanceSets
}

// editions returns the lists in the catalogue of the row's edition of its benchmark.
func (c *catalogue) editions(in suite.Instance) []suite.List {
	_, version, _ := in.Split(in.Property)
	var lists []suite.List
	for _, list := range c.lists[in.Category] {
		_, edition, _ := suite.Instance{Category: list.Category}.Split(folderOf(list) + "/")
		// Rows and folders from before there were editions are of the first.
		if max(edition, suite.Versions[0]) == max(version, suite.Versions[0]) {
			lists = append(lists, list)
		}
	}
	return lists
}

func folderOf(list suite.List) string { return filepath.ToSlash(filepath.Dir(list.File)) }

// locate returns the instance with its files in the catalogue, or else where the row says.
func (c *catalogue) locate(in suite.Instance) (suite.Instance, bool) {
	for _, list := range c.editions(in) {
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
func (c *catalogue) deadline(in suite.Instance) float64 {
	if in.Timeout > 0 {
		return in.Timeout
	}
	if folder, version, _ := in.Split(in.Property); version != "" {
		own := suite.List{Category: in.Category, File: path.Join(folder, version, "instances.csv")}
		for _, list := range append(c.editions(in), own) {
			if timeout, ok := c.timeoutsIn(list)[unnamed(in.Key())]; ok {
				return timeout
			}
		}
	}
	return math.Inf(1)
}

func (c *catalogue) timeoutsIn(list suite.List) map[suite.Key]float64 {
	if c.timeouts[list] == nil {
		timeouts := make(map[suite.Key]float64)
		instances, _ := suite.ReadList(list) // without a readable list, no deadline is known
		for _, in := range instances {
			key := unnamed(in.Key())
			timeouts[key] = max(timeouts[key], in.Timeout)
		}
		c.timeouts[list] = timeouts
	}
	return c.timeouts[list]
}

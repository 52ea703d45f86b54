package score

// A benchmark is named after its folder, and people rename folders. So two categories are one
// benchmark if they list the same instances, unless some tool ran both and so told them apart.

import (
	"cmp"
	"maps"
	"slices"

	"deepmip/vnncomp/internal/common/suite"
)

// instanceSet is a set of instances, by their keys without a category.
type instanceSet map[suite.Key]bool

func unnamed(key suite.Key) suite.Key {
	key.Category = ""
	return key
}

func (r instanceSet) add(key suite.Key) { r[unnamed(key)] = true }

// shared counts the instances of both sets. It is 0 unless they are most of the smaller one.
func (r instanceSet) shared(other instanceSet) int {
	if len(other) < len(r) {
		r, other = other, r
	}
	n := 0
	for key := range r {
		if other[key] {
			n++
		}
	}
	if 2*n <= len(r) {
		return 0
	}
	return n
}

// closest names the candidate that shares the most instances with r, or "" if no single one does.
func (r instanceSet) closest(candidates map[string]instanceSet) (name string) {
	most := 0
	for candidate, other := range candidates {
		switch n := r.shared(other); {
		case n > most:
			name, most = candidate, n
		case n == most:
			name = ""
		}
	}
	return name
}

// category is what the results say under one name.
type category struct {
	name      string
	instances instanceSet
	tools     map[string]bool
}

func (c *category) sharesTool(other *category) bool {
	for tool := range c.tools {
		if other.tools[tool] {
			return true
		}
	}
	return false
}

// benchmarkNames maps each category to the name of its benchmark. That is the one that most tools
// use or else the longest, as the official names end in a year.
func benchmarkNames(tables []resultTable) map[string]string {
	categories := categoriesOf(tables)
	order := slices.SortedFunc(maps.Values(categories), func(a, b *category) int {
		return cmp.Or(len(b.tools)-len(a.tools), len(b.name)-len(a.name), cmp.Compare(a.name, b.name))
	})
	names := make(map[string]string)
	var benchmarks []*category
	for _, c := range order {
		candidates := make(map[string]instanceSet)
		for _, benchmark := range benchmarks {
			if !benchmark.sharesTool(c) {
				candidates[benchmark.name] = benchmark.instances
			}
		}
		name := c.instances.closest(candidates)
		if name == "" {
			names[c.name] = c.name
			benchmarks = append(benchmarks, c)
			continue
		}
		names[c.name] = name
		maps.Copy(categories[name].tools, c.tools)
	}
	return names
}

func categoriesOf(tables []resultTable) map[string]*category {
	categories := make(map[string]*category)
	for _, table := range tables {
		for i, row := range table.claims {
			if row.MeasuresOverhead() { // every category has these
				continue
			}
			c := categories[row.Category]
			if c == nil {
				c = &category{name: row.Category, instances: instanceSet{}, tools: map[string]bool{}}
				categories[row.Category] = c
			}
			c.instances.add(table.keys[i])
			c.tools[table.tool] = true
		}
	}
	return categories
}

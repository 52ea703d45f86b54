package score

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

// resultTable is the rows of a source, with the key of each.
type resultTable struct {
	source
	batch  *store.Contents // nil if no batch wrote the source
	claims []claim
	keys   []suite.Key
}

// readTables reads the results that the arguments name, and lists their tools.
func (b *Board) readTables(args []string) (tables []resultTable, err error) {
	for _, arg := range args {
		found, err := sources(arg)
		if err != nil {
			return nil, err
		}
		for _, s := range found {
			if !slices.Contains(b.Tools, s.tool) {
				b.Tools = append(b.Tools, s.tool)
			}
			claims, batch, err := s.read()
			if err != nil {
				return nil, err
			}
			if batch != nil && len(claims) < len(batch.Entries) {
				b.notef("%s: the batch has no row yet for %s.", s.tool, count(len(batch.Entries)-len(claims), "instance"))
				if !slices.Contains(b.Unfinished, s.tool) {
					b.Unfinished = append(b.Unfinished, s.tool)
				}
			}
			keys := make([]suite.Key, len(claims))
			for i, c := range claims {
				keys[i] = c.Key()
			}
			tables = append(tables, resultTable{s, batch, claims, keys})
		}
	}
	return tables, nil
}

// selectBenchmarks returns the benchmarks that the filter lets through under any of their names.
func (b *Board) selectBenchmarks(names map[string]string, filter suite.Filter) map[string]bool {
	selected := make(map[string]bool)
	for category, name := range names {
		selected[name] = selected[name] || filter.Selects(category)
	}
	for _, category := range slices.Sorted(maps.Keys(names)) {
		if name := names[category]; name != category && selected[name] {
			b.notef("%s is scored as %s, whose instances it has.", category, name)
		}
	}
	return selected
}

// collect lines up the rows of all tools by instance.
func (b *Board) collect(opts Options) error {
	tables, err := b.readTables(opts.Results)
	if err != nil {
		return err
	}
	b.tables = tables
	names := benchmarkNames(tables)
	filter := suite.NewFilter(opts.Categories)
	selected := b.selectBenchmarks(names, filter)
	type slot struct {
		repeats []*Instance // a list may name an instance twice
		files   []string    // by tool, where its rows came from
	}
	slots := make(map[suite.Key]*slot)
	benchmarks := make(map[string]*Benchmark)
	overhead := 0
	for _, s := range tables {
		tool := slices.Index(b.Tools, s.tool)
		seen := make(map[suite.Key]int, len(s.claims))
		for i, c := range s.claims {
			key := s.keys[i]
			key.Category = cmp.Or(names[c.Category], c.Category)
			if !selected[key.Category] && !filter.Selects(c.Category) {
				continue
			}
			if c.MeasuresOverhead() {
				overhead++
				continue
			}
			at := slots[key]
			if at == nil {
				at = &slot{files: make([]string, len(b.Tools))}
				slots[key] = at
			}
			repeat := seen[key]
			seen[key]++
			if repeat == 0 && at.files[tool] != "" {
				return fmt.Errorf("%s and %s both have a row of the tool %q for %v: tell them apart with NAME=PATH", at.files[tool], s.file, s.tool, key)
			}
			at.files[tool] = s.file
			if repeat == len(at.repeats) {
				at.repeats = append(at.repeats, &Instance{key, make([]*Answer, len(b.Tools))})
				if benchmarks[key.Category] == nil {
					benchmarks[key.Category] = &Benchmark{Name: key.Category}
				}
				benchmarks[key.Category].Instances = append(benchmarks[key.Category].Instances, at.repeats[repeat])
			}
			at.repeats[repeat].Answers[tool] = &Answer{Class: c.Class(), Seconds: max(0, c.Seconds), claim: c}
		}
	}
	if overhead > 0 {
		b.notef("Not scored, as in the competition: %s of test_nano and test_tiny.", count(overhead, "row"))
	}
	for _, name := range slices.Sorted(maps.Keys(benchmarks)) {
		b.Benchmarks = append(b.Benchmarks, benchmarks[name])
	}
	if len(b.Benchmarks) == 0 && len(opts.Categories) > 0 {
		return fmt.Errorf("no row is of a category that matches %q", opts.Categories)
	} else if len(b.Benchmarks) == 0 && overhead == 0 {
		return errors.New("there are no rows to score")
	}
	return nil
}

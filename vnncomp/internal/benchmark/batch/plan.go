package batch

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

// plan lists the selected instances of all shards, with their timeouts capped.
func (o Options) plan() ([]*store.Entry, error) {
	if o.Shard < min(1, o.Shards) || o.Shard > o.Shards || o.Shards < 0 {
		return nil, fmt.Errorf("there is no shard %d/%d: shards count from 1", o.Shard, o.Shards)
	}
	lists, err := o.lists()
	if err != nil {
		return nil, err
	}
	names := suite.NewFilter(o.Names)
	var entries []*store.Entry
	for _, list := range lists {
		instances, err := suite.ReadList(list)
		if err != nil {
			return nil, err
		}
		for _, in := range instances {
			if !names.SelectsFile(in) {
				continue
			}
			if o.Timeout > 0 {
				in.Timeout = min(in.Timeout, o.Timeout.Seconds())
			}
			entries = append(entries, &store.Entry{Instance: in, Bytes: size(in)})
		}
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("no network or property has a name that matches %q", o.Names)
	}
	return entries, nil
}

func (o Options) lists() ([]suite.List, error) {
	var all []suite.List
	for _, path := range o.Paths {
		found, err := suite.Find(path, o.Version)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	if len(all) == 0 {
		return nil, errors.New("no benchmarks were given")
	}
	for _, pattern := range o.Categories {
		one := suite.NewFilter([]string{pattern})
		if !slices.ContainsFunc(all, func(l suite.List) bool { return one.Selects(l.Category) }) {
			return nil, fmt.Errorf("no category matches %q: the first of those found is %s", pattern, all[0].Category)
		}
	}
	categories := suite.NewFilter(o.Categories)
	var lists []suite.List
	byCategory := make(map[string][]suite.List)
	for _, list := range all {
		if !categories.Selects(list.Category) || slices.Contains(byCategory[list.Category], list) {
			continue
		}
		for _, other := range byCategory[list.Category] {
			if filepath.Dir(other.File) != filepath.Dir(list.File) {
				return nil, fmt.Errorf("%s and %s are both the category %s: give each its own --out", other.File, list.File, list.Category)
			}
		}
		lists = append(lists, list)
		byCategory[list.Category] = append(byCategory[list.Category], list)
	}
	return lists, nil
}

func size(in suite.Instance) (total int64) {
	for _, path := range in.Paths() {
		info, err := suite.Stat(path)
		if err != nil {
			return 0
		}
		total += info.Size()
	}
	return total
}

// groupRepeats gathers the entries that are the same instance, in the order of the first of each.
func groupRepeats(entries []*store.Entry) [][]*store.Entry {
	var groups [][]*store.Entry
	index := make(map[suite.Key]int, len(entries))
	for _, e := range entries {
		key := e.Key()
		if _, seen := index[key]; !seen {
			index[key] = len(groups)
			groups = append(groups, nil)
		}
		groups[index[key]] = append(groups[index[key]], e)
	}
	return groups
}

// shard returns the entries of shard i of n, or all if n is 0. Longest first, each instance
// goes to the shard with the least time so far, so two shards differ by one instance at most.
func shard(entries []*store.Entry, i, n int) []*store.Entry {
	if n == 0 {
		return entries
	}
	groups := groupRepeats(entries)
	slices.SortStableFunc(groups, func(a, b []*store.Entry) int { return cmp.Compare(budget(b), budget(a)) })
	loads := make([]float64, min(n, len(groups)))
	ours := make(map[*store.Entry]bool)
	for _, group := range groups {
		lightest := slices.Index(loads, slices.Min(loads))
		loads[lightest] += budget(group)
		for _, e := range group {
			ours[e] = lightest == i-1
		}
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e *store.Entry) bool { return !ours[e] })
}

// budget is the sum of the entries' timeouts.
func budget(entries []*store.Entry) (seconds float64) {
	for _, e := range entries {
		seconds += e.Timeout
	}
	return seconds
}

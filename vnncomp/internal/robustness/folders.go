package robustness

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Folders with numbers for names can be numbered in two ways. torchvision and Keras sort them as
// text, so that 10 comes before 2. Whoever saved pictures by their class's number meant the number.
// The same goes for an array of strings.

// orderFolders settles the classes of numbered folders by the model's accuracy, or asks. It leaves
// other labels as they are.
func (r reader) orderFolders(d *reading, classes int) {
	folders := d.distinct.cells()
	byValue := numberedClasses(folders, classes)
	if byValue == nil {
		return
	}
	asText := slices.Sorted(slices.Values(byValue))
	differs := func(folder string) bool { return slices.Index(byValue, folder) != slices.Index(asText, folder) }
	if !slices.ContainsFunc(folders, differs) {
		d.labelling = byName(asText, "")
		return
	}
	d.labelling = byName(byValue, "sorted as numbers, where the model agrees with them")
	value := r.score(d)
	other := *d
	other.labelling = byName(asText, "sorted as text, as torchvision does, where the model agrees with them")
	switch text := r.score(&other); {
	case text.leads(value):
		d.labelling = other.labelling
	case !value.leads(text):
		d.classDoubt = fmt.Errorf("%s: the labels in %s are numbers, and the model does not show how those were sorted in training: give --classes %s if as text, which torchvision and Keras do, or else --classes %s",
			r.path, d.set.Labels, strings.Join(abridged(asText), ","), strings.Join(abridged(byValue), ","))
	}
}

// numberedClasses returns the names of all classes in the order of their values, or nil if the
// folders are not named by whole numbers. Folders may be absent if the classes are 0, 1, 2, ...
func numberedClasses(folders []string, classes int) []string {
	values := map[string]int{}
	for _, folder := range folders {
		n, err := strconv.Atoi(folder)
		if err != nil {
			return nil
		}
		values[folder] = n
	}
	if len(folders) == classes {
		return slices.SortedStableFunc(slices.Values(folders), func(a, b string) int { return cmp.Compare(values[a], values[b]) })
	}
	all := make([]string, classes)
	for class := range all {
		all[class] = strconv.Itoa(class)
	}
	// Names that are padded with zeros, such as 07, sort alike in both ways.
	if slices.ContainsFunc(folders, func(folder string) bool { return !slices.Contains(all, folder) }) {
		return nil
	}
	return all
}

func abridged(names []string) []string {
	const listed = 24
	if len(names) > listed {
		return append(names[:listed:listed], "...")
	}
	return names
}

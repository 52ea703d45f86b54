package source

import (
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// testsOf lists the names of the tests of a package.
func testsOf(t *testing.T, dir string) (names []string) {
	t.Helper()
	files, err := fs.Glob(repository, path.Join(dir, "*_test.go"))
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		for _, found := range regexp.MustCompile(`(?m)^func (Test\w*)`).FindAllStringSubmatch(read(t, file), -1) {
			names = append(names, found[1])
		}
	}
	return names
}

// read returns the text of a file. A missing one is an error of the test, and has none.
func read(t *testing.T, name string) string {
	t.Helper()
	text, err := fs.ReadFile(repository, name)
	if err != nil {
		t.Error(err)
	}
	return string(text)
}

// CI plants only a few faults in each run, so without this a line of the list could stay stale for long.
func TestEveryFaultCanBePlanted(t *testing.T) {
	named := map[string]bool{}
	for line := range strings.Lines(read(t, "scripts/mutate.txt")) {
		if line = strings.TrimSuffix(line, "\n"); line == "" || line[0] == '#' {
			continue
		}
		fields := strings.Split(line, "\t")
		if len(fields) != 4 && len(fields) != 6 || strings.Count(fields[2], "@") != 2 || named[fields[0]] {
			t.Errorf("mutate.txt: %q needs a name of its own, four or six columns, and two @ in the third", line)
			continue
		}
		name, file, fragment := fields[0], path.Join("engine", fields[1]), strings.ReplaceAll(fields[2], "@", "")
		named[name] = true
		if n := strings.Count(read(t, file), fragment); n != 1 {
			t.Errorf("mutate.txt: %s: %s holds %q %d times, and must hold it once", name, file, fragment, n)
		}
		if len(fields) == 4 {
			continue
		}
		dir := path.Join("engine", fields[4])
		if wanted, err := regexp.Compile(fields[5]); err != nil || !slices.ContainsFunc(testsOf(t, dir), wanted.MatchString) {
			t.Errorf("mutate.txt: %s: %q matches no test of %s", name, fields[5], dir)
		}
	}
	if len(named) == 0 {
		t.Error("mutate.txt lists no fault")
	}
}

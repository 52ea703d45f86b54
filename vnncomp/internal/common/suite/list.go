package suite

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxTimeout is a year in seconds. It keeps every deadline within a time.Duration.
const maxTimeout = 365 * 24 * 3600

// List is a file of instances.
type List struct{ Category, File string }

// Find returns the lists at a path: a list itself, a benchmark's folder, a folder of
// benchmarks, or a repository. Of a benchmark with several editions it takes the one in the
// given version of VNN-LIB.
func Find(at, version string) ([]List, error) {
	abs, err := filepath.Abs(at)
	if err != nil {
		return nil, err
	}
	info, err := Stat(at)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return []List{listAt(abs)}, nil
	}
	if lists := listsOfBenchmark(abs, version); len(lists) > 0 {
		return lists, nil
	}
	if info, err := os.Stat(filepath.Join(abs, "benchmarks")); err == nil && info.IsDir() {
		abs = filepath.Join(abs, "benchmarks")
	}
	entries, err := os.ReadDir(abs)
	if err != nil {
		return nil, err
	}
	var lists []List
	for _, entry := range entries {
		lists = append(lists, listsOfBenchmark(filepath.Join(abs, entry.Name()), version)...)
	}
	if len(lists) == 0 {
		return nil, fmt.Errorf("%s: no instances.csv in this folder or in the benchmarks below it", at)
	}
	return lists, nil
}

func listsOfBenchmark(dir, version string) []List {
	for _, edition := range slices.Concat([]string{version}, Versions, []string{"."}) {
		if edition == "" {
			continue
		}
		for _, name := range []string{"instances.csv", filepath.Base(dir) + "_instances.csv"} {
			file := filepath.Join(dir, edition, name)
			if _, err := Stat(file); err == nil {
				return []List{listAt(file)}
			}
		}
	}
	// A 2021 folder that was renamed still has its list under the old name.
	var lists []List
	entries, _ := os.ReadDir(dir) // a plain file holds no lists
	for _, entry := range entries {
		if strings.HasSuffix(strings.TrimSuffix(entry.Name(), ".gz"), "_instances.csv") {
			lists = append(lists, listAt(filepath.Join(dir, entry.Name())))
		}
	}
	return lists
}

func listAt(file string) List {
	dir := filepath.Dir(file)
	if slices.Contains(Versions, filepath.Base(dir)) {
		dir = filepath.Dir(dir)
	}
	category := strings.TrimSpace(filepath.Base(dir))
	if !filepath.IsLocal(category) { // the root has no name
		category = "benchmark"
	}
	return List{category, file}
}

// ReadList returns the instances of a list, with paths that no longer depend on its folder.
func ReadList(list List) ([]Instance, error) {
	dir := filepath.ToSlash(filepath.Dir(list.File))
	if !utf8.ValidString(dir) || strings.ContainsAny(dir, "\r\n") {
		return nil, fmt.Errorf("%q: results cannot name a folder whose path is not one line of UTF-8", dir)
	}
	var instances []Instance
	var point, comma bool
	err := readTable(list.File, []string{"onnx", "vnnlib", "timeout"}, func(cells []string) error {
		in, err := newInstance(list.Category, cells[0], cells[1])
		if err != nil {
			return err
		}
		if in.Timeout, err = parseSeconds(cells[2]); err != nil {
			return err
		}
		point, comma = point || strings.Contains(cells[2], "."), comma || strings.Contains(cells[2], ",")
		if point && comma {
			return errors.New("some timeouts have a point and some a comma: write them with one decimal mark and no separator of thousands")
		}
		if in.Timeout <= 0 || in.Timeout > maxTimeout {
			return fmt.Errorf("the timeout %s is not above 0 and within a year", cells[2])
		}
		instances = append(instances, in.MapPaths(func(p string) string {
			if path.IsAbs(p) || filepath.IsAbs(p) {
				return p
			}
			return path.Join(dir, p)
		}))
		return nil
	})
	if err == nil && len(instances) == 0 {
		err = fmt.Errorf("%s: the list is empty", list.File)
	}
	return instances, err
}

// Locate returns the file that stands for a listed name: the name itself, or the name with
// ".gz" put on or taken off.
func Locate(name string) (string, error) {
	_, err := os.Stat(name)
	if err == nil {
		return name, nil
	}
	other, packed := strings.CutSuffix(name, ".gz")
	if !packed {
		other = name + ".gz"
	}
	if _, otherErr := os.Stat(other); otherErr != nil {
		return "", err
	}
	return other, nil
}

// Stat describes the file that Locate finds.
func Stat(name string) (os.FileInfo, error) {
	file, err := Locate(name)
	if err != nil {
		return nil, err
	}
	return os.Stat(file)
}

// Located returns the instance with the paths of the files that are really there.
func (in Instance) Located() (Instance, error) {
	var missing error
	in = in.MapPaths(func(p string) string {
		file, err := Locate(p)
		if missing == nil {
			missing = err
		}
		return file
	})
	return in, missing
}

package score

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
)

// source is a file of one tool's results.
type source struct{ tool, file string }

// sources expands an argument [NAME=]PATH.
func sources(arg string) ([]source, error) {
	name, path := splitName(arg)
	files, err := resultFiles(path)
	if err != nil {
		return nil, err
	}
	found := make([]source, len(files))
	for i, file := range files {
		found[i] = source{cmp.Or(name, toolName(file)), file}
	}
	return found, nil
}

// splitName parts [NAME=]PATH. Both may hold = and /, so the path is the longest end that exists.
func splitName(arg string) (name, path string) {
	for start := range len(arg) {
		if start > 0 && arg[start-1] != '=' {
			continue
		}
		if _, err := suite.Stat(arg[start:]); err == nil {
			return arg[:max(start-1, 0)], arg[start:]
		}
	}
	if name, path, ok := strings.Cut(arg, "="); ok && filepath.Base(name) == name {
		return name, path // for the error to name
	}
	return "", arg
}

// resultFiles returns a file itself, a folder's results.csv, or else the folder's CSV files and
// the results of each folder in it.
func resultFiles(path string) ([]string, error) {
	info, err := suite.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return []string{path}, nil
	}
	own := filepath.Join(path, store.ResultsFile)
	if _, err := suite.Stat(own); err == nil {
		return []string{own}, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		file := filepath.Join(path, entry.Name())
		if !strings.HasSuffix(strings.TrimSuffix(file, ".gz"), ".csv") {
			files = append(files, toolResults(file)...)
		} else if hasRows(file) {
			files = append(files, file)
		}
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s: no results in this folder", path)
	}
	return files, nil
}

// toolResults returns the results.csv of a tool's folder or, as in 2026, those of its year folders.
func toolResults(dir string) (files []string) {
	if own := filepath.Join(dir, store.ResultsFile); hasRows(own) {
		return []string{own}
	}
	year := yearFolder()
	entries, _ := os.ReadDir(dir) // a plain file holds none
	for _, entry := range entries {
		file := filepath.Join(dir, entry.Name(), store.ResultsFile)
		if year.MatchString(entry.Name()) && hasRows(file) {
			files = append(files, file)
		}
	}
	return files
}

func hasRows(file string) bool {
	info, err := suite.Stat(file)
	return err == nil && info.Size() > 0
}

// yearFolder matches the folder of a category in the published results, such as 2025_acasxu.
func yearFolder() *regexp.Regexp { return regexp.MustCompile(`^20\d\d_(.+)$`) }

// toolName is the name of the file, or for a results.csv that of the tool's folder.
func toolName(file string) string {
	name := strings.TrimSuffix(filepath.Base(file), ".gz")
	if name != store.ResultsFile {
		return strings.TrimSuffix(name, filepath.Ext(name))
	}
	dir, _ := filepath.Abs(filepath.Dir(file)) // without a working directory, reading the file fails
	if yearFolder().MatchString(filepath.Base(dir)) && !store.Holds(dir) {
		dir = filepath.Dir(dir)
	}
	return filepath.Base(dir)
}

// claim is a row of results with the means to find its witness.
type claim struct {
	suite.Result
	// witnesses lists the places where the witness may be. It lists none if the tool's
	// witnesses are not at hand.
	witnesses func() []string
	batched   bool          // by deepmip, so under today's rules and with every witness that there was
	checked   store.Checked // by that batch
}

// read returns the rows of a source, and its folder if a batch wrote it.
func (s source) read() (claims []claim, batch *store.Contents, err error) {
	dir := filepath.Dir(s.file)
	if filepath.Base(s.file) == store.ResultsFile && store.Holds(dir) {
		c, err := store.Read(dir)
		if err != nil {
			return nil, nil, err
		}
		for _, e := range c.Finished() {
			places := func() []string { return []string{c.Witness(e)} }
			claims = append(claims, claim{suite.Result{Instance: e.Instance, Outcome: *e.Outcome}, places, true, c.Checked(e)})
		}
		return claims, c, nil
	}
	results, err := suite.ReadResults(s.file)
	if err != nil {
		return nil, nil, err
	}
	folders := witnessFolders(s.file)
	for _, r := range results {
		claims = append(claims, claim{Result: r, witnesses: func() (places []string) {
			for _, folder := range folders[r.Category] {
				for _, stem := range r.WitnessStems() {
					places = append(places, filepath.Join(folder, stem+suite.WitnessSuffix))
				}
			}
			return places
		}})
	}
	return claims, nil, nil
}

// witnessFolders lists by category the folders of witnesses that go with a file of results.
// They lie beside it or, for a file TOOL.csv, in a folder TOOL if there is one.
func witnessFolders(file string) map[string][]string {
	root := filepath.Dir(file)
	if name := strings.TrimSuffix(filepath.Base(file), ".gz"); name != store.ResultsFile {
		if own := filepath.Join(root, toolName(file)); isDir(own) {
			root = own
		}
	}
	year := yearFolder()
	folders := make(map[string][]string)
	add := func(dir string) {
		if holdsWitnesses(dir) {
			abs, _ := filepath.Abs(dir) // dir was just read
			category := year.ReplaceAllString(filepath.Base(abs), "$1")
			folders[category] = append(folders[category], dir)
		}
	}
	add(root)
	for _, parent := range []string{root, filepath.Join(root, store.WitnessDir)} {
		entries, _ := os.ReadDir(parent) // most results come without witnesses
		for _, entry := range entries {
			add(filepath.Join(parent, entry.Name()))
		}
	}
	return folders
}

func holdsWitnesses(dir string) bool {
	entries, _ := os.ReadDir(dir) // a plain file holds none
	for _, entry := range entries {
		if strings.HasSuffix(strings.TrimSuffix(entry.Name(), ".gz"), suite.WitnessSuffix) {
			return true
		}
	}
	return false
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

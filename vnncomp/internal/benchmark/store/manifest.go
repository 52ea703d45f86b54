// Package store keeps the output folder of a batch safe against a kill at any moment.
//
// An instance is finished exactly when results.csv has its row. Its witness and its certificate
// reach the disk first, a row is one write, and results.csv and batch.json otherwise change by a rename.
package store

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"deepmip/vnncomp/internal/common/suite"
)

// format is the version of the folder's layout. Every earlier one must stay readable.
const format = 1

// The names in an output folder.
const (
	ResultsFile  = "results.csv"
	WitnessDir   = "counterexamples"
	LogDir       = "logs"
	manifestFile = "batch.json"
	scratchDir   = ".scratch"
	lockFile     = ".lock"
)

// Settings are all that must agree for results to share a folder. Zero stands for a default.
type Settings struct {
	Tool    string  `json:"tool"`   // for people; the digest is what counts
	Digest  string  `json:"sha256"` // of the program, or of the tool's two scripts
	Timeout float64 `json:"timeout"`
	Memory  int64   `json:"memory"`
	Jobs    int     `json:"jobs"`
	Threads int     `json:"threads"`
	Method  string  `json:"method"`
	Certify bool    `json:"certify,omitempty"`
}

// conflict describes the first difference from the wanted settings, or is empty.
func (s Settings) conflict(want Settings) string {
	if s.Digest != want.Digest {
		return fmt.Sprintf("another verifier or build (%s, sha256 %.12s; this is %s, %.12s)", s.Tool, s.Digest, want.Tool, want.Digest)
	}
	if s.Certify && !want.Certify {
		return "--certify"
	}
	if want.Certify && !s.Certify {
		return "no --certify"
	}
	show := func(v any) string {
		if text := fmt.Sprint(v); text != "0" && text != "" {
			return text
		}
		return "at its default"
	}
	for _, flag := range []struct {
		name      string
		had, want any
	}{
		{"timeout", s.Timeout, want.Timeout},
		{"memory", s.Memory, want.Memory},
		{"jobs", s.Jobs, want.Jobs},
		{"threads", s.Threads, want.Threads},
		{"method", s.Method, want.Method},
	} {
		if flag.had != flag.want {
			return fmt.Sprintf("--%s %s, not %s", flag.name, show(flag.had), show(flag.want))
		}
	}
	return ""
}

// Entry is an instance that the folder has or awaits a row for.
type Entry struct {
	suite.Instance
	Bytes int64  `json:"bytes"` // the size of its files together; 0 if one is missing
	Stem  string `json:"stem"`  // the name of its witness and its log, unique in the category

	Outcome *suite.Outcome `json:"-"` // nil until it is finished
}

// Contents is what an output folder holds.
type Contents struct {
	Format   int      `json:"format"`
	Settings Settings `json:"settings"`
	Entries  []*Entry `json:"instances"`

	Dir string `json:"-"`
}

// Holds reports whether dir is an output folder.
func Holds(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, manifestFile))
	return err == nil
}

// Read reads an output folder without changing it.
func Read(dir string) (*Contents, error) {
	c, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	return c, c.readResults()
}

func readManifest(dir string) (*Contents, error) {
	file := filepath.Join(dir, manifestFile)
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("%s is not the output of a batch: %w", dir, err)
	}
	c := &Contents{Dir: dir}
	err = json.Unmarshal(data, c)
	switch {
	case c.Format > format:
		return nil, fmt.Errorf("%s has format %d, and this release reads up to format %d: use a newer deepmip", file, c.Format, format)
	case err != nil:
		return nil, fmt.Errorf("%s is damaged: %w", file, err)
	case c.Format < 1:
		return nil, fmt.Errorf("%s is damaged: it names no format", file)
	}
	for i, e := range c.Entries {
		if e == nil || len(e.Models) == 0 || !filepath.IsLocal(e.Category) || !filepath.IsLocal(e.Stem) {
			return nil, fmt.Errorf("%s is damaged at instance %d", file, i+1)
		}
	}
	return c, nil
}

func (c *Contents) readResults() error {
	file := filepath.Join(c.Dir, ResultsFile)
	if _, err := suite.Locate(file); os.IsNotExist(err) {
		return nil
	}
	results, err := suite.ReadResults(file)
	if err != nil {
		return err
	}
	waiting := c.byKey()
	for _, r := range results {
		e := waiting.take(r.Key())
		if e == nil { // format 1 also allows a bare category, even one that looks protected
			bare := r.Instance
			bare.Category = suite.Protect(r.Category)
			e = waiting.take(bare.Key())
		}
		if e == nil {
			return fmt.Errorf("%s has a row that the batch did not write: %v", file, r.Key())
		}
		e.Outcome = &r.Outcome
	}
	return nil
}

// queues hold the entries of each key in order, since a list may name an instance twice.
type queues map[suite.Key][]*Entry

func (c *Contents) byKey() queues {
	q := make(queues, len(c.Entries))
	for _, e := range c.Entries {
		key := e.Key()
		q[key] = append(q[key], e)
	}
	return q
}

func (q queues) take(key suite.Key) *Entry {
	entries := q[key]
	if len(entries) == 0 {
		return nil
	}
	q[key] = entries[1:]
	return entries[0]
}

// Witness is where the counterexample of an entry is kept.
func (c *Contents) Witness(e *Entry) string {
	return filepath.Join(c.Dir, WitnessDir, e.Category, e.Stem+suite.WitnessSuffix)
}

// Log is where the output of an entry's run is kept.
func (c *Contents) Log(e *Entry) string {
	return filepath.Join(c.Dir, LogDir, e.Category, e.Stem+".log")
}

// attachments lists where the files that go with an entry's row are kept, whether or not it has them.
func (c *Contents) attachments(e *Entry) []string {
	if c.Settings.Certify {
		return []string{c.Witness(e), c.Log(e), c.Certificate(e), c.checkedFile(e)}
	}
	return []string{c.Witness(e), c.Log(e)}
}

// Files lists every file that the folder has a place for.
func (c *Contents) Files() []string {
	files := []string{filepath.Join(c.Dir, manifestFile), filepath.Join(c.Dir, ResultsFile)}
	for _, e := range c.Entries {
		files = append(files, c.attachments(e)...)
	}
	return files
}

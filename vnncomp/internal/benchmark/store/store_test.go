package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// format1 is a folder of the first format. It must never change: every release has to read it.
const format1 = "testdata/format1"

var settings1 = Settings{Tool: "deepmip", Digest: strings.Repeat("0123456789abcdef", 4), Timeout: 60, Memory: 1 << 30, Jobs: 2, Method: "minimip"}

func copyFormat1(t *testing.T) string {
	dir := t.TempDir()
	fixture.Must(t, os.CopyFS(dir, os.DirFS(format1)))
	return dir
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, settings1)
	fixture.Must(t, err)
	t.Cleanup(func() { fixture.Must(t, s.Close()) })
	return s
}

func entry(property string, timeout float64, bytes int64) *Entry {
	models := []suite.Model{{Path: "/moved/demo/onnx/a.onnx"}}
	return &Entry{Instance: suite.Instance{Category: "demo", Models: models, Property: "/moved/demo/" + property, Timeout: timeout}, Bytes: bytes}
}

func TestFormat1IsRead(t *testing.T) {
	c, err := Read(format1)
	fixture.Must(t, err)
	if c.Settings != settings1 || len(c.Entries) != 3 || len(c.Finished()) != 2 {
		t.Fatalf("got %+v", c)
	}
	crashed, sat, waiting := c.Entries[0], c.Entries[1], c.Entries[2]
	if *sat.Outcome != (suite.Outcome{Word: "sat", Seconds: 1.5}) || sat.Timeout != 30.5 || sat.Bytes != 1300 {
		t.Errorf("got %+v with %+v", sat, sat.Outcome)
	}
	if got := fixture.Read(t, c.Witness(sat)) + fixture.Read(t, c.Log(crashed)); got != "((X_0 0.5)\n (Y_0 1.5))\nout of luck\n" {
		t.Errorf("the witness and the log are %q", got)
	}
	if got := waiting.Key().String(); got != "pair [('f', 'onnx/a.onnx'), ('g', 'onnx/b.onnx')] vnnlib/q.vnnlib" {
		t.Errorf("got %s", got)
	}
}

func TestFormat1IsResumedAndWrittenBack(t *testing.T) {
	s := open(t, copyFormat1(t))
	entries, err := s.Plan([]*Entry{entry("vnnlib/p.vnnlib", 60, 1200)})
	fixture.Must(t, err)
	if entries[0].Outcome == nil {
		t.Error("a finished instance was not recognised after its benchmark moved")
	}
	for _, name := range []string{manifestFile, ResultsFile} {
		if got := fixture.Read(t, s.Dir, name); got != fixture.Read(t, format1, name) {
			t.Errorf("%s became\n%s", name, got)
		}
	}
}

func TestRefusals(t *testing.T) {
	dir := copyFormat1(t)
	for want, change := range map[string]func(*Settings){
		"another verifier or build":            func(s *Settings) { s.Digest = "f" },
		"--timeout 60, not 5":                  func(s *Settings) { s.Timeout = 5 },
		"--memory 1073741824, not 7":           func(s *Settings) { s.Memory = 7 },
		"--jobs 2, not 3":                      func(s *Settings) { s.Jobs = 3 },
		"--threads at its default, not 1":      func(s *Settings) { s.Threads = 1 },
		"--method minimip, not at its default": func(s *Settings) { s.Method = "" },
	} {
		other := settings1
		change(&other)
		_, err := Open(dir, other)
		fixture.Fails(t, err, want)
	}
	s := open(t, dir)
	_, err := s.Plan([]*Entry{entry("vnnlib/p.vnnlib", 20, 1200)})
	fixture.Fails(t, err, "a timeout of 60 s, not 20 s")
	_, err = s.Plan([]*Entry{entry("vnnlib/p.vnnlib", 60, 1201)})
	fixture.Fails(t, err, "files of another size")
	_, err = Open(dir, settings1)
	fixture.Fails(t, err, "another batch is writing")
}

func TestForeignFolders(t *testing.T) {
	for want, files := range map[string]map[string]string{
		"not written by a batch":  {ResultsFile: "x"},
		"use a newer deepmip":     {manifestFile: `{"format": 2, "instances": "elsewhere"}`},
		"is damaged":              {manifestFile: `{"format": 1, "inst`},
		"damaged at instance 1":   {manifestFile: `{"format": 1, "instances": [{"category": "c", "networks": [{}], "stem": "../../x"}]}`},
		"the batch did not write": {manifestFile: `{"format": 1}`, ResultsFile: "c,a.onnx,p.vnnlib,0,sat,1\n"},
	} {
		dir := fixture.Tree(t, files)
		_, err := Open(dir, settings1)
		fixture.Fails(t, err, want)
		for name, text := range files {
			if fixture.Read(t, dir, name) != text {
				t.Errorf("%s: %s was changed", want, name)
			}
		}
	}
}

func TestATornRowIsDropped(t *testing.T) {
	whole := fixture.Read(t, format1, ResultsFile)
	dir := copyFormat1(t)
	for cut := strings.Index(whole, "\n") + 1; cut <= len(whole); cut++ {
		fixture.Write(t, filepath.Join(dir, ResultsFile), whole[:cut])
		s, err := Open(dir, settings1)
		fixture.Must(t, err)
		want := 1
		if cut >= len(whole)-1 {
			want = 2
		}
		if got := len(s.Finished()); got != want {
			t.Errorf("%q has %d rows, want %d", whole[:cut], got, want)
		}
		fixture.Must(t, s.Close())
	}
}

func TestStemsStayDistinct(t *testing.T) {
	entries, err := open(t, copyFormat1(t)).Plan([]*Entry{entry("other/P.vnnlib", 1, 1)})
	if err != nil || entries[0].Stem != "a_P~3" {
		t.Errorf("got %+v, %v", entries[0], err)
	}
}

func TestMergeRefusesContradictions(t *testing.T) {
	other, err := Read(format1)
	fixture.Must(t, err)
	s := open(t, copyFormat1(t))
	other.Entries[1].Outcome.Word = "unsat"
	fixture.Fails(t, s.Merge(other), "says unsat on demo onnx/a.onnx vnnlib/more/p.vnnlib")
	other.Settings.Timeout = 1
	fixture.Fails(t, s.Merge(other), "--timeout 1, not 60")
}

func TestThousandsOfEqualStemsAreNumberedInOnePass(t *testing.T) {
	const n = 3000
	stems := newStems([]*Entry{{Instance: suite.Instance{Category: "demo"}, Stem: "A_p~3"}})
	in := entry("p.vnnlib", 1, 1).Instance
	var last string
	allocations := testing.AllocsPerRun(n-1, func() { last = stems.next(in) }) // which makes one more call
	if last != fmt.Sprint("a_p~", n+1) || allocations > 20 {
		t.Errorf("the last stem is %s, after %v allocations for each", last, allocations)
	}
}

func TestAStrangersFilesAreLeftAlone(t *testing.T) {
	for _, name := range []string{".scratch/thesis.tex", ".scratch", "logs/demo/a_p.log", "counterexamples/demo/a_p.counterexample"} {
		dir := fixture.Tree(t, map[string]string{name: "theirs"})
		s, err := Open(dir, settings1)
		if err == nil {
			_, err = s.Plan([]*Entry{entry("p.vnnlib", 1, 1)})
			fixture.Must(t, s.Close())
		}
		fixture.Fails(t, err, "is in the way")
		if fixture.Read(t, dir, name) != "theirs" {
			t.Errorf("%s was changed", name)
		}
	}
}

func TestABatchWithoutRowsStartsAnew(t *testing.T) {
	dir := copyFormat1(t)
	fixture.Must(t, os.Remove(filepath.Join(dir, ResultsFile)))
	entries, err := open(t, dir).Plan([]*Entry{entry("vnnlib/p.vnnlib", 1, 1)})
	if err != nil || entries[0].Stem != "a_p" {
		t.Errorf("got %+v, %v", entries, err)
	}
}

func TestFormulasStayTextAndReadBack(t *testing.T) {
	for category, cell := range map[string]string{"=1+1": "'=1+1", "'=1+1": "''=1+1", "@x": "'@x", "'x": "'x"} {
		s := open(t, t.TempDir())
		in := suite.Instance{Category: category, Models: []suite.Model{{Path: "/" + category + "/a.onnx"}}, Property: "/" + category + "/p.vnnlib"}
		entries, err := s.Plan([]*Entry{{Instance: in}})
		fixture.Must(t, err)
		fixture.Must(t, s.Record(entries[0], suite.Outcome{Word: "unsat"}))
		rest, protected := strings.CutPrefix(fixture.Read(t, s.results()), cell+",")
		rows, err := suite.ReadResults(s.results())
		if !protected || err != nil || rows[0].Key() != in.Key() {
			t.Errorf("%s was written as %s and read as %v, %v", category, fixture.Read(t, s.results()), rows, err)
		}
		// A row of format 1 may have its category with or without the protection.
		for _, first := range []string{cell, category} {
			fixture.Write(t, s.results(), first+","+rest)
			if c, err := Read(s.Dir); err != nil || len(c.Finished()) != 1 {
				t.Errorf("the row that begins with %s is not read: %v", first, err)
			}
		}
	}
}

package outfile

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"deepmip/engine/onnx"
)

// Guard keeps the outputs of a run apart from its inputs, and from each other. It is told of every
// input first, and then each output claims its path. The zero value is ready for use.
type Guard struct {
	inputs  map[string][]string // their paths, by the name of the file
	present map[stamp][]input   // those that exist; nil until an output exists too
	models  map[string][]string // those whose external data is not yet among the inputs, by folder
	outputs map[string]string   // the flag that claimed each location
}

// stamp is equal for all the names of one file, and seldom for two files.
type stamp struct{ size, modified int64 }

func stampOf(info fs.FileInfo) stamp { return stamp{info.Size(), info.ModTime().UnixNano()} }

type input struct {
	path string
	info fs.FileInfo
}

// Reads adds inputs. Since NAME.gz may stand for NAME, and a new NAME would hide it, both are protected.
func (g *Guard) Reads(paths ...string) {
	if g.inputs == nil {
		g.inputs = make(map[string][]string)
	}
	g.present = nil
	for _, path := range paths {
		if path == "" {
			continue
		}
		g.inputs[filepath.Base(path)] = append(g.inputs[filepath.Base(path)], path)
		if _, err := os.Stat(path); err == nil {
			continue
		}
		twin, packed := strings.CutSuffix(path, ".gz")
		if !packed {
			twin += ".gz"
		}
		g.inputs[filepath.Base(twin)] = append(g.inputs[filepath.Base(twin)], twin)
	}
}

// ReadsModel adds an ONNX model as an input, with the files that hold its external data.
func (g *Guard) ReadsModel(path string) {
	g.Reads(path)
	if g.models == nil {
		g.models = make(map[string][]string)
	}
	folder := location(filepath.Dir(path))
	g.models[folder] = append(g.models[folder], path)
}

// Claim reserves a path that a flag names. It fails if writing there would replace an input or another
// output. An empty path, a device and a pipe need no claim.
func (g *Guard) Claim(ctx context.Context, flag, path string) error {
	if path == "" || isStream(path) {
		return nil
	}
	at := location(path)
	if input := g.inputAt(ctx, path, at); input != "" {
		return fmt.Errorf("%s would overwrite %s, which this run reads", flag, input)
	}
	if other, taken := g.outputs[at]; taken && other != flag {
		return fmt.Errorf("%s would overwrite %s, which %s writes", flag, path, other)
	}
	if g.outputs == nil {
		g.outputs = make(map[string]string)
	}
	g.outputs[at] = flag
	return nil
}

// ClaimOwn is Claim for a name that the program picks in the folder that a flag names. A file that is
// already there must be from an earlier run, and isOwn tells whether it is.
func (g *Guard) ClaimOwn(ctx context.Context, flag, path string, isOwn func(path string) bool) error {
	if err := g.Claim(ctx, flag, path); err != nil {
		return err
	}
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || !isOwn(path)) {
		return fmt.Errorf("%s would overwrite %s, which is not from an earlier run with %[1]s: move it away, or choose another folder", flag, path)
	}
	return nil
}

// ClaimedIn lists the names of the outputs that have claimed a place in a folder.
func (g *Guard) ClaimedIn(folder string) (names []string) {
	folder = location(folder)
	for _, at := range slices.Sorted(maps.Keys(g.outputs)) {
		if filepath.Dir(at) == folder {
			names = append(names, filepath.Base(at))
		}
	}
	return names
}

// inputAt returns the input that an output at path would replace or hide, if any. at is its location.
func (g *Guard) inputAt(ctx context.Context, path, at string) string {
	info, err := os.Stat(resolve(path))
	if err != nil {
		for _, input := range g.inputs[filepath.Base(at)] {
			if location(input) == at {
				return input
			}
		}
		return ""
	}
	g.readExternalData(ctx, at)
	if g.present == nil {
		g.index()
	}
	for _, in := range g.present[stampOf(info)] {
		if os.SameFile(in.info, info) {
			return in.path
		}
	}
	return ""
}

func (g *Guard) index() {
	g.present = make(map[stamp][]input)
	for _, paths := range g.inputs {
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil {
				g.present[stampOf(info)] = append(g.present[stampOf(info)], input{path, info})
			}
		}
	}
}

// readExternalData adds to the inputs the external data that may lie at a location. Such data is always
// below its model's folder, so most runs decode no model here.
func (g *Guard) readExternalData(ctx context.Context, at string) {
	for folder := filepath.Dir(at); folder != at; folder, at = filepath.Dir(folder), folder {
		for _, model := range g.models[folder] {
			if isStream(model) { // it can be read only once
				continue
			}
			names, _ := onnx.ExternalFiles(ctx, model) // loading the model reports any error
			for _, name := range names {
				g.Reads(filepath.Join(folder, name))
			}
		}
		delete(g.models, folder)
	}
}

// location is the one spelling of a path: absolute, and without links.
func location(path string) string {
	if path = resolve(path); filepath.IsAbs(path) {
		return path
	}
	current, _ := os.Getwd() // without a working directory, no relative path can be written
	return filepath.Join(resolve(current), path)
}

// Head returns the first 4 KiB of a regular file, by which to recognise it, or nothing if it cannot be read.
func Head(path string) string {
	if isStream(path) {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 4<<10))
	return string(head)
}

// Package suite reads the competition's tables: lists of instances and lists of results.
//
// The same instance is spelled differently from one machine and year to the next, so it is
// identified by its category and by its paths below the category's folder.
package suite

import (
	"path"
	"slices"
	"strings"
)

// Instance is a question for a verifier. Its paths are written with forward slashes.
type Instance struct {
	Category string  `json:"category"`
	Models   []Model `json:"networks"`
	Property string  `json:"property"`
	Timeout  float64 `json:"timeout"` // seconds; 0 if not known
}

// Key identifies an instance wherever its files lie, and in either version of VNN-LIB.
type Key struct{ Category, Networks, Property string }

// String names the instance for people.
func (k Key) String() string { return k.Category + " " + k.Networks + " " + k.Property }

// Key returns the identity of the instance.
func (in Instance) Key() Key {
	local := in.MapPaths(func(p string) string {
		_, _, below := in.Split(forwardSlashes(p))
		return strings.TrimSuffix(below, ".gz")
	})
	return Key{in.Category, local.Networks(), local.Property}
}

// Versions are the folders that hold the editions of a benchmark, from 2026 on.
var Versions = []string{"1.0", "2.0"}

// Split cuts a path into the category's folder, the VNN-LIB version if a folder names it,
// and the rest. A path that does not pass through the category's folder is all rest.
func (in Instance) Split(p string) (folder, version, below string) {
	p = "/" + p
	marker := "/benchmarks/" + in.Category + "/"
	at := strings.LastIndex(p, marker)
	if at < 0 {
		marker = "/" + in.Category + "/"
		at = strings.LastIndex(p, marker)
	}
	if at < 0 {
		return "", "", p[1:]
	}
	folder, below = p[1:at+len(marker)-1], p[at+len(marker):]
	if first, rest, ok := strings.Cut(below, "/"); ok && slices.Contains(Versions, first) {
		return folder, first, rest
	}
	return folder, "", below
}

// MapPaths returns the instance with f applied to each of its paths.
func (in Instance) MapPaths(f func(string) string) Instance {
	in.Models = slices.Clone(in.Models)
	for i := range in.Models {
		in.Models[i].Path = f(in.Models[i].Path)
	}
	in.Property = f(in.Property)
	return in
}

// Paths lists the networks and then the property.
func (in Instance) Paths() []string {
	var paths []string
	for _, m := range in.Models {
		paths = append(paths, m.Path)
	}
	return append(paths, in.Property)
}

// Networks is the network column, as the harness hands it to a tool and writes it in results.
func (in Instance) Networks() string {
	if in.Models[0].Name == "" {
		return in.Models[0].Path
	}
	pairs := make([]string, len(in.Models))
	for i, m := range in.Models {
		pairs[i] = "(" + pythonString(m.Name) + ", " + pythonString(m.Path) + ")"
	}
	return "[" + strings.Join(pairs, ", ") + "]"
}

func pythonString(s string) string {
	return "'" + strings.ReplaceAll(strings.ReplaceAll(s, `\`, `\\`), "'", `\'`) + "'"
}

// WitnessSuffix ends the name of a witness file.
const WitnessSuffix = ".counterexample"

// WitnessStems returns the names under which the harness may have stored the witness, the
// likeliest first. Where network and property are filed under a topic, as in onnx/T/a.onnx
// and vnnlib/T/b.vnnlib, the topic leads the name.
func (in Instance) WitnessStems() []string {
	networks := stem(in.Models[0].Path)
	if in.Models[0].Name != "" {
		names := make([]string, len(in.Models))
		for i, m := range in.Models {
			names[i] = m.Name
		}
		networks = strings.Join(names, "_")
	}
	plain := networks + "_" + stem(in.Property)
	onnx, vnnlib := path.Dir(in.Models[0].Path), path.Dir(in.Property)
	if topic := path.Base(onnx); topic == path.Base(vnnlib) && onnx != vnnlib {
		return []string{topic + "_" + plain, plain}
	}
	return []string{plain}
}

// MeasuresOverhead reports whether the instance is one of the two trivial ones with which the
// harness times a tool's start-up. They are never scored.
func (in Instance) MeasuresOverhead() bool {
	name := stem(in.Models[0].Path)
	return name == "test_nano" || name == "test_tiny"
}

func forwardSlashes(p string) string { return strings.ReplaceAll(p, `\`, "/") }

func stem(p string) string {
	base := strings.TrimSuffix(path.Base(p), ".gz")
	return strings.TrimSuffix(base, path.Ext(base))
}
